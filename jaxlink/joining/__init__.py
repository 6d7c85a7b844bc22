"""Two files and a linker's pairs to one table."""
