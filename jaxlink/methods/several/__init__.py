"""Rows that join three files or more, and so have several links each."""
