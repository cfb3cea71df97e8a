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
#: Signs of divergence, and of rows that disagree, are looked for from this step on.
LATE = 7


class Method(ABC):
    """A method only starts and steps; the driver owns the loop.

    A state is a named tuple of per-sample tensors whose field `point` is the answer so far.
    """

    def __init__(self, options: Options) -> None:
        self.options = options
        self.alpha, self.sigma, self.mu = options.alpha, options.sigma, options.mu
        self.skip, self.limit = options.early_exit, options.inner_iterations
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
                units = variable_units(matrices, batch.is_quadratic, self.skip)
                squares = torch.ones_like(point.v) if units is None else units.square()
                rows = matrices.J.squared.forward(squares.expand_as(point.v)).sqrt()
                equilibration = equilibration_at(
                    batch, point, units, matrices.curvature, rows, self.skip
                )
            return survey_of(
                batch,
                point,
                magnitudes_of(batch, point, matrices, equilibration),
                equilibration,
                matrices,
            )

    def adapt(
        self, batch: Batch, state: Any, survey: Survey, done: Tensor, k: int
    ) -> tuple[Any, Survey]:
        """After `k` steps, measure the problem again or start anew, in case the start misled."""
        return state, survey

    def lag(self, k: int, since: int) -> float:
        """The distance left, as a multiple of the move over the last `since` of `k` steps."""
        return max(1.0, k / (_STEPS_PER_LAG * since))

    def residual(
        self,
        batch: Batch,
        state: Any,
        before: Point,
        survey: Survey,
        lag: float,
        late: bool,
    ) -> Tensor:
        """The certificate of a point. `late` says that `LATE` steps have been taken."""
        return survey.error.maximum(drift(batch, before, state.point, survey, lag))

    def accuracy(self, batch: Batch) -> float:
        """The backward error of an answer, as a multiple of its residual."""
        return 1.0

    def is_plausible(self, survey: Survey, tol: float, late: bool) -> Tensor:
        """False where the residual is sure to exceed `tol`."""
        return survey.error <= tol

    def is_running_off(self, state: Any) -> Tensor | bool:
        """Where the method itself has seen v leave for infinity."""
        return False
