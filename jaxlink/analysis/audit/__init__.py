"""The quality of a linkage."""
