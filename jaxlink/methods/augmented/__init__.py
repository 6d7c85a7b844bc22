"""The default method, its working model, and the reviews that suit it."""
