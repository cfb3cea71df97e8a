"""The paper's two baselines. Both fix r = s = |J(v0)|."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...._batch._batch import Batch, Point
from ...._certificate._residual import Survey
from ._algorithm_1 import ScalarMetric
from ._predict import primal_subproblem


class State(NamedTuple):
    point: Point
    r: Tensor


class _FixedMetric(ScalarMetric):
    def start(self, batch: Batch, point: Point, survey: Survey) -> State:
        return State(point, self.norm(self.jacobian(batch, point.v, point.w)) + batch.data.like)


class ArrowHurwicz(_FixedMetric):
    """The predictor with alpha = 0, and no correction."""

    def step(self, batch: Batch, state: State, survey: Survey, done: Tensor, k: int) -> State:
        (v, w, _), r = state
        v = self.solve(primal_subproblem(batch, w, v, self.metric(r, v)), v, done)
        w = self.predict_w(batch, batch.first_order(v, w).phi, w, r, done)
        return State(Point.at(batch, v, w), r)


class PDHGM(_FixedMetric):
    """The dual step, then a primal step with w extrapolated and phi linearised."""

    def step(self, batch: Batch, state: State, survey: Survey, done: Tensor, k: int) -> State:
        (v, w, first), r = state
        w_new = self.predict_w(batch, first.phi, w, r, done)
        linear = batch.first_order(v, 2 * w_new - w).pull
        problem = primal_subproblem(batch, torch.zeros_like(w), v, self.metric(r, v))
        v = self.solve(problem._replace(linear=linear), v, done)
        return State(Point.at(batch, v, w_new), r)
