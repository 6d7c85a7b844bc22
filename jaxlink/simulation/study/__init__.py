"""Running, storing and summarising studies."""
