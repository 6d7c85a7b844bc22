"""The estimators and match models: pure functions on arrays."""
