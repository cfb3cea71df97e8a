"""The user's functions as graphs, and the passes over them."""
