"""What changes at each call: the data, and the derivatives at a point."""
