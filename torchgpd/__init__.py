"""A differentiable layer for convex saddle-point problems written in plain torch."""

from . import prox
from ._check._check import check
from ._convex import ConvexProblem
from ._layer import GPDCMLayer
from ._minmax import MinMaxProblem
from ._nonlinear import NonlinearProblem
from ._problem import SaddleProblem
from ._report._failure import ConvergenceError, ConvergenceWarning
from ._solution import Solution, Status

__all__ = [
    "ConvergenceError",
    "ConvergenceWarning",
    "ConvexProblem",
    "GPDCMLayer",
    "MinMaxProblem",
    "NonlinearProblem",
    "SaddleProblem",
    "Solution",
    "Status",
    "check",
    "prox",
]
