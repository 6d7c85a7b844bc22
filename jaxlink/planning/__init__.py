"""Planning a clerical review."""
