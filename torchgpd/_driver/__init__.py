"""The loop, its start, and the report of failures."""
