"""What is estimated among true links, and the data that it is estimated from."""
