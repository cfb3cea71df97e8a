"""Algorithm 1 of Wang and Gong (2025), with both subproblems solved to convergence."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...._batch._batch import Batch, Point
from ...._certificate._residual import Survey
from ...._linalg._ops import identity, spectral_norm, times
from .._method import Method
from ._predict import Subproblem, dual_subproblem, minimize, primal_subproblem

_NEWTON_STEPS = 25
#: A Jacobian with a smaller norm than this limits no step, and counts as having a norm of 1.
_NO_NORM = 1e-8


class ScalarMetric(Method):
    """What Algorithm 1 and its baselines share: subproblems in the metrics `r I` and `s I`."""

    def jacobian(self, batch: Batch, v: Tensor, w: Tensor) -> Tensor:
        """Its transpose."""
        return batch.dense_matrices(v, w).J.transposed

    def norm(self, Jt: Tensor) -> Tensor:
        norm = spectral_norm(Jt)
        return torch.where(norm < _NO_NORM, 1.0, norm)

    def metric(self, weight: Tensor, x: Tensor) -> Tensor:
        return weight.expand(len(x), 1)[..., None] * identity(x)

    def solve(self, problem: Subproblem, x: Tensor, done: Tensor) -> Tensor:
        return minimize(problem, x, done, _NEWTON_STEPS, self.limit, self.skip)

    def predict_w(self, batch: Batch, phi: Tensor, w: Tensor, s: Tensor, done: Tensor) -> Tensor:
        if not batch.structure.has_g:
            return batch.dual.prox(w + phi / s, (1 / s).expand_as(w))
        return self.solve(dual_subproblem(batch, phi, w, self.metric(s, w)), w, done)


class State(NamedTuple):
    #: The last predictor pair. Its w is also the iterate's.
    point: Point
    #: The corrected v, which may lie outside V.
    v: Tensor


class Paper(ScalarMetric):
    def start(self, batch: Batch, point: Point, survey: Survey) -> State:
        return State(point, point.v)

    def step(self, batch: Batch, state: State, survey: Survey, done: Tensor, k: int) -> State:
        v, w, alpha = state.v, state.point.w, self.alpha

        r = self.norm(self.jacobian(batch, self._where_defined(batch, state), w)) / self.mu
        v_tilde = self.solve(primal_subproblem(batch, w, v, self.metric(r, v)), state.point.v, done)

        Jt, phi = self.jacobian(batch, v_tilde, w), batch.first_order(v_tilde, w).phi
        s = self.bound * self.norm(Jt).square() / r
        w_tilde = self.predict_w(batch, phi + alpha * times(v_tilde - v, Jt), w, s, done)

        corrected = v_tilde + (1 - alpha) / r * times(w - w_tilde, Jt.mT)
        return State(Point.at(batch, v_tilde, w_tilde), corrected)

    @torch.no_grad()
    def _is_defined(self, batch: Batch, state: State) -> Tensor:
        return batch.first_order(state.v, state.point.w).pull.sum(-1, True).isfinite()

    def _where_defined(self, batch: Batch, state: State) -> Tensor:
        """The corrected v, or the predictor where the correction has left the domain of phi."""
        return torch.where(self._is_defined(batch, state), state.v, state.point.v)
