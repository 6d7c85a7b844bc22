"""Estimates over a grid of assumed rates of error: `sensitivity`."""
