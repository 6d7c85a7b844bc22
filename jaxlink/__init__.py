"""Regression on linked data that corrects for false links."""
