"""A table in, named results out."""
