"""The linear system of the backward pass, for every method of the torch engine."""

from ._adjoint import solve_adjoint

__all__ = ["solve_adjoint"]
