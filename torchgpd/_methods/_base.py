"""What the driver asks of a method."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from .._batch._batch import Batch, FirstOrder, Matrices
from .._certificate._residual import Magnitudes, backward_error, dense_magnitudes
from .._options import Options
from ._scaling import Scales, balance, reach, row_norms, variable_units


class Point(NamedTuple):
    """A pair inside V x W, with the values and gradients there."""

    v: Tensor
    w: Tensor
    first: FirstOrder

    @staticmethod
    def at(batch: Batch, v: Tensor, w: Tensor) -> "Point":
        return Point(v, w, batch.first_order(v, w))


class Survey(NamedTuple):
    """What a check of the current point has found. The next step may use it."""

    error: Tensor
    magnitudes: Magnitudes
    matrices: Matrices | None


class Method(ABC):
    """A method only starts and steps; the driver owns the loop.

    A state is a named tuple of per-sample tensors whose field `point` is the answer so far.
    """

    #: Whether the method forms matrices. If so, it does its own arithmetic in float64.
    dense: ClassVar[bool] = True

    def __init__(self, options: Options) -> None:
        self.alpha, self.sigma, self.mu = options.alpha, options.sigma, options.mu
        self.skip = options.early_exit
        #: The paper's lower bound on r s / |J|^2, with its margin.
        self.bound = (self.alpha**2 - self.alpha + 1) / self.sigma

    @abstractmethod
    def start(self, batch: Batch, point: Point, survey: Survey) -> Any: ...

    @abstractmethod
    def step(self, batch: Batch, state: Any, survey: Survey, done: Tensor, k: int) -> Any:
        """Take step `k + 1`. What it returns for a sample that is `done` is discarded."""

    def checks(self, k: int) -> bool:
        """Whether the point after `k` steps is surveyed."""
        return True

    def survey(self, batch: Batch, point: Point) -> Survey:
        matrices = batch.matrices(point.v, point.w)
        with torch.no_grad():
            magnitudes = dense_magnitudes(batch, point.v, point.w, matrices)
            return Survey(backward_error(batch, *point, magnitudes), magnitudes, matrices)

    def scales(self, batch: Batch, point: Point, survey: Survey) -> Scales:
        """Scales in which the problem is well balanced near `point`."""
        assert survey.matrices is not None
        units = variable_units(survey.matrices, self.skip)
        lengths = units * reach(point.v, units, torch.ones_like(survey.error))
        rows = row_norms(survey.matrices, lengths)
        return balance(point.first, point.v, point.w, survey.magnitudes.H, lengths, rows)

    def lag(self, state: Any, k: int, since: int) -> Tensor | float:
        """The distance left, as a multiple of the move over the last `since` of `k` steps.

        A linear rate that gained ten digits in `k` steps leaves about `k / 20` steps' worth.
        """
        return max(1.0, k / (20 * since))

    def is_running_off(self, state: Any) -> Tensor | bool:
        """Where the method itself has seen the iterates leave for infinity."""
        return False
