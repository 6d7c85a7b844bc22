"""Imputed tables, and the pooling of fits to them."""
