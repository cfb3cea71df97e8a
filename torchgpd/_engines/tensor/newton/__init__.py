"""The methods "curvature" and "sparse"."""
