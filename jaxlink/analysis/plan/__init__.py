"""Planning a review."""
