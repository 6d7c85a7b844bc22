"""The mathematics of estimating equations: Newton's method, the sandwich, optimality."""
