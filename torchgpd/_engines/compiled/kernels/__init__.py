"""The solver of one sample, as loops that Numba compiles once for all problems."""
