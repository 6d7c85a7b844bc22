"""Unlinked records, and records with several candidates, as a table gives them."""
