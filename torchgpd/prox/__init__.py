"""Sets and non-smooth terms, for the `primal` and `dual` arguments of a `SaddleProblem`."""

from ._base import Prox
from ._blocks import Blocks
from ._entrywise import L1, Box, Free, NonNegative
from ._matrix import Semidefinite
from ._round import GroupL2, L2Ball, SecondOrderCone
from ._simplex import Simplex

__all__ = [
    "L1",
    "Blocks",
    "Box",
    "Free",
    "GroupL2",
    "L2Ball",
    "NonNegative",
    "Prox",
    "SecondOrderCone",
    "Semidefinite",
    "Simplex",
]
