"""The quality of a linkage: `audit`."""
