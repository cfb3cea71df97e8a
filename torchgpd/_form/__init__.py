"""What is built once for a problem: its rows, derivatives and patterns, and their cache."""
