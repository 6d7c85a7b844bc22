"""Simulation studies: their scenarios, their running and their reports."""
