"""Plots and the study report."""
