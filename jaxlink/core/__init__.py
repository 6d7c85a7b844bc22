"""The one route from a linkage to checked `Estimates`, whatever is estimated."""
