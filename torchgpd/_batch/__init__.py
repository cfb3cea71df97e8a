"""A problem bound to its data."""
