"""Look for the mistakes that make a problem non-convex."""
