"""A formula and a table to a design."""
