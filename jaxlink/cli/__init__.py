"""The entry point, and the flags that the commands share."""
