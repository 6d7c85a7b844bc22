"""Scenarios, running a study, and performance measures."""
