"""Algorithm 1 of Wang and Gong (2025), in the metrics `r I` and `s I`."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...._batch._batch import Batch, Point
from ...._certificate._residual import Survey
from ...._linalg._ops import spectral_norm, times
from .._method import Method
from ._predict import dual_predictor, minimize, primal_predictor

#: A Jacobian with a smaller norm than this limits no step, and counts as having a norm of 1.
_NO_NORM = 1e-8


class State(NamedTuple):
    #: The last predictor pair. Its w is also the iterate's.
    point: Point
    #: The corrected v, which may lie outside V.
    v: Tensor


class Paper(Method):
    def start(self, batch: Batch, point: Point, survey: Survey) -> State:
        return State(point, point.v)

    def step(self, batch: Batch, state: State, survey: Survey, done: Tensor, k: int) -> State:
        v, w, alpha = state.v, state.point.w, self.alpha

        # Predict v.
        r = norm(jacobian(batch, _where_defined(batch, state), w)) / self.mu
        v_tilde = minimize(primal_predictor(batch, w, v, r), state.point.v, done, self.early_exit)

        # Predict w.
        Jt, phi = jacobian(batch, v_tilde, w), batch.first_order(v_tilde, w).phi
        s = self.bound * norm(Jt).square() / r
        extrapolated = phi + alpha * times(v_tilde - v, Jt)
        w_tilde = predict_w(batch, extrapolated, w, s, done, self.early_exit)

        # Correct.
        v_next = v_tilde + (1 - alpha) / r * times(w - w_tilde, Jt.mT)
        return State(Point.at(batch, v_tilde, w_tilde), v_next)


def jacobian(batch: Batch, v: Tensor, w: Tensor) -> Tensor:
    """Its transpose."""
    return batch.dense_matrices(v, w).J.transposed


def norm(Jt: Tensor) -> Tensor:
    value = spectral_norm(Jt)
    return torch.where(value < _NO_NORM, 1.0, value)


def predict_w(
    batch: Batch, phi: Tensor, w: Tensor, s: Tensor, done: Tensor, early_exit: bool
) -> Tensor:
    """With no g, it is one proximal map."""
    if not batch.structure.has_g:
        return batch.dual.prox(w + phi / s, (1 / s).expand_as(w))
    return minimize(dual_predictor(batch, phi, w, s), w, done, early_exit)


def _where_defined(batch: Batch, state: State) -> Tensor:
    """The corrected v, or the predictor where the correction has left the domain of phi."""
    with torch.no_grad():
        is_defined = batch.first_order(state.v, state.point.w).pull.sum(-1, True).isfinite()
    return torch.where(is_defined, state.v, state.point.v)
