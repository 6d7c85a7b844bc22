"""Tables to files, and results to text."""
