"""A formula and a table in, named results out."""
