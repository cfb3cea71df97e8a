"""When a point is an answer, and when there is none."""
