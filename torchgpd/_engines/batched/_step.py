"""What the kinds of step share: each fills in the one linear system for its own samples."""

from abc import ABC, abstractmethod
from typing import NamedTuple

from torch import Tensor

from ._system import System
from ._terms import Hessian


class Solved(NamedTuple):
    """The answer of the system, out of its bases."""

    #: The step of u followed by those of the sums' multipliers; the first alone; and F' times that.
    x: Tensor
    du: Tensor
    dF: Tensor
    #: What is left of the right side, if any kind of step reads it.
    remainder: Tensor | None


class Step(ABC):
    #: The samples that take it.
    mask: Tensor
    hessian: Hessian
    #: What it adds to the diagonal besides.
    proximal: Tensor | None = None
    #: What regularises the factors: a multiple of the metric, and any metric of its own.
    regularisation: float
    metric: Tensor | None = None

    @abstractmethod
    def rhs(self, system: System) -> Tensor:
        """In the system's bases."""

    @abstractmethod
    def tolerance(self) -> Tensor:
        """The relative residual to which the system is solved, if it is not refined just once."""

    @abstractmethod
    def finish(self, system: System, solved: Solved, mask: Tensor) -> None:
        """Set the trial, in the samples whose factors were sound."""
