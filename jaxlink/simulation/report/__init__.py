"""A study's plots and page."""
