"""Run a traced JAX program with NumPy, so that a first result waits for no compiler.

Nothing here knows any statistics or takes a derivative: JAX has done that when it traced.
"""
