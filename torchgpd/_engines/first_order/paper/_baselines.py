"""The paper's two baselines. Both fix r = s = |J(v0)|."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...._batch._batch import Batch, Point
from ...._certificate._residual import Survey
from .._method import Method
from ._algorithm_1 import jacobian, norm, predict_w
from ._predict import minimize, primal_predictor


class State(NamedTuple):
    point: Point
    r: Tensor


class _FixedMetric(Method):
    def start(self, batch: Batch, point: Point, survey: Survey) -> State:
        return State(point, norm(jacobian(batch, point.v, point.w)) + batch.data.like)


class ArrowHurwicz(_FixedMetric):
    """The predictor with alpha = 0, and no correction."""

    def step(self, batch: Batch, state: State, survey: Survey, done: Tensor, k: int) -> State:
        (v, w, _), r = state
        v = minimize(primal_predictor(batch, w, v, r), v, done, self.early_exit)
        w = predict_w(batch, batch.first_order(v, w).phi, w, r, done, self.early_exit)
        return State(Point.at(batch, v, w), r)


class PDHGM(_FixedMetric):
    """The dual step, then a primal step with w extrapolated and phi linearised."""

    def step(self, batch: Batch, state: State, survey: Survey, done: Tensor, k: int) -> State:
        (v, w, first), r = state
        w_new = predict_w(batch, first.phi, w, r, done, self.early_exit)
        linear = batch.first_order(v, 2 * w_new - w).pull
        problem = primal_predictor(batch, torch.zeros_like(w), v, r, linear)
        return State(Point.at(batch, minimize(problem, v, done, self.early_exit), w_new), r)
