"""Estimates over a grid of assumed error rates."""
