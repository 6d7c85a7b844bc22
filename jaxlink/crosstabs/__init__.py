"""Proportions and two-way tables."""
