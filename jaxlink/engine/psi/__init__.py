"""The engine for a user's own estimating function, on named parameters."""
