"""Regressions: `fit`, `compare` and `fit_batch`, with their predictions and tables."""
