"""How data are drawn, and exact expectations."""
