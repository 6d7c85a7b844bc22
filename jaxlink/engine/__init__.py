"""Solving, variance, optimality and batching, for any estimating function."""
