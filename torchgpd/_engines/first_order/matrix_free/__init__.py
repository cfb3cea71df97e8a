"""The method "matrix_free"."""
