"""Methods that weigh links by match probabilities."""
