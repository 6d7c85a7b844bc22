"""What jaxlink is timed against. Each peer takes NumPy arrays and returns an `Answer`."""
