"""How links count: the methods."""
