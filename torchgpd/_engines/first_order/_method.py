"""What the driver asks of a method."""

from abc import ABC, abstractmethod
from typing import Any

import torch
from torch import Tensor

from ..._batch._batch import Batch, Point
from ..._certificate._equilibration import Equilibration, equilibration_at, variable_units
from ..._certificate._residual import Survey, drift, magnitudes_of, survey_of
from ..._options import Options

#: A linear rate that has gained ten digits in `k` steps leaves about `k` over this many steps'
#: worth.
_STEPS_PER_LAG = 20


class Method(ABC):
    """A method only starts and steps; the driver owns the loop.

    A state is a named tuple of per-sample tensors whose field `point` is the answer so far.
    """

    def __init__(self, options: Options) -> None:
        self.options = options
        self.alpha, self.sigma, self.mu = options.alpha, options.sigma, options.mu
        self.early_exit = options.early_exit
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

    def survey(self, batch: Batch, point: Point, equilibration: Equilibration | None) -> Survey:
        """Without an `equilibration`, it takes one."""
        matrices = batch.matrices(point.v, point.w)
        with torch.no_grad():
            if equilibration is None:
                units = variable_units(matrices, batch.is_quadratic, self.early_exit)
                squares = torch.ones_like(point.v) if units is None else units.square()
                rows = matrices.J.squared.forward(squares.expand_as(point.v)).sqrt()
                equilibration = equilibration_at(
                    batch, point, units, matrices.curvature, rows, self.early_exit
                )
            return survey_of(
                batch,
                point,
                magnitudes_of(batch, point, matrices, equilibration),
                equilibration,
                matrices,
            )

    def residual(
        self, batch: Batch, before: Point, point: Point, survey: Survey, k: int, since: int
    ) -> Tensor:
        """The certificate of the point after `k` steps, which was at `before` `since` steps ago."""
        lag = max(1.0, k / (_STEPS_PER_LAG * since))
        return survey.error.maximum(drift(batch, before, point, survey, lag))
