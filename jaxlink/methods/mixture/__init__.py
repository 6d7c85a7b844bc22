"""The mixture of true and false links."""
