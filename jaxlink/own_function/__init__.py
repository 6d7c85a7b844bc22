"""Any estimating function, corrected for false links."""
