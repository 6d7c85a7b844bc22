"""What can be said against any fit, whatever its method."""
