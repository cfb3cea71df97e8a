"""Batched linear algebra."""
