"""GPD-CM in a matrix metric, with safeguarded Newton steps.

Each step first tries the bold form of the predictor, which is a Newton step. A sample for which no
length of it will do takes the safe form instead: the paper's step with matrices for r and s.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .._batch._batch import Batch, Matrices
from .._batch._term import Term
from .._certificate._residual import lengths
from .._linalg._ops import TINY, cholesky, diagonal, half_solve, largest, snap, solve, times
from .._loop import Remaining, select
from ._base import Method, Point, Survey
from ._damping import Damping
from ._model import Answer, solve_model
from ._newton import Weights, is_curved, linearize, search
from ._predict import dual_subproblem, minimize, primal_subproblem
from ._scaling import Scales, balance, reach, row_norms, variable_units

_NEWTON_STEPS = 16
#: The steps at which the variables' units are measured again, in case the start misled.
_RESCALE_AT = (6, 12, 24, 48)


class State(NamedTuple):
    point: Point
    #: Subgradients of the primal and dual terms, from the last step.
    z: Tensor
    xi: Tensor
    units: Tensor
    reach: Tensor
    damping: Damping
    lag: Tensor
    #: For how many steps in a row a huge v has grown further.
    growth: Tensor


class Curvature(Method):
    def start(self, batch: Batch, point: Point, survey: Survey) -> State:
        assert survey.matrices is not None
        error, zero = survey.error, torch.zeros_like(survey.error)
        units = variable_units(survey.matrices, self.skip).expand_as(point.v)
        # With curvature, and no more rows than variables, any guess of the active rows is harmless.
        # It saves factorisations, which only large problems spend their time on.
        n, m = batch.structure.n, batch.structure.m
        few_rows = n >= max(m, 50) and batch.structure.smooth.g is None
        damping = Damping.start(
            error, (is_curved(batch, survey.matrices) & few_rows).expand_as(error)
        )
        # At a start that is nearly right, the primal term balances the other forces.
        z = torch.where(error < 1e-2, -point.first.grad_v, 0.0)
        return State(point, z, point.first.grad_w, units, zero + 4, damping, zero, zero)

    def step(self, batch: Batch, state: State, survey: Survey, done: Tensor, k: int) -> State:
        point, matrices = state.point, survey.matrices
        assert matrices is not None
        with torch.no_grad():
            units, size = _measured(state, matrices, k, self.skip)
            spans = units * size
            rows = row_norms(matrices, spans)
            scale = balance(point.first, point.v, point.w, survey.magnitudes.H, spans, rows)
            rho, delta = state.damping.weights(batch, survey.error)
            if k > 1:  # As v grows, so does scale.w; the hold on w must not loosen with it.
                delta = delta * (state.reach / size).clamp(0.125, 1)
            curved = is_curved(batch, matrices) & ~state.damping.wary
            weights = self._weights(batch, survey, scale, rho, delta, curved)

        model = linearize(batch, point, matrices, weights, state.z, state.xi)
        answer = solve_model(model, done, _NEWTON_STEPS, self.skip)
        new, t = search(batch, point, matrices, weights, answer, done, self.skip)
        new = self._fall_back(batch, new, matrices, scale, done | (t > 0))

        with torch.no_grad():
            full = (t >= 0.9) & answer.solved
            leftover = _leftover(batch, state, survey, weights, answer) * full
            damping = state.damping.after(rho, delta, answer, t, survey.error, leftover)
            # A short step says little about the distance left if damping is what kept it short.
            held = (
                rho
                / min(self.mu, 1)
                * (largest(point.v.abs() / units) / size).square().clamp(min=1)
            )
            lag = (held / 1e-5).clamp(min=1) / t
            lag = torch.where(answer.solved & (held <= 2e-3), lag, torch.inf)
            before, after = largest(point.v.abs()), largest(new.v.abs())
            grows = (after > before * (1 + 0.5 / (k + 1))) & (after > 1e4) & (rho < 2e-6)
        z = torch.lerp(state.z, answer.z, t)
        return State(new, z, answer.xi, units, size, damping, lag, (state.growth + 1) * grows)

    def lag(self, state: State, k: int, since: int) -> Tensor:
        return state.lag

    def is_running_off(self, state: State) -> Tensor:
        return state.growth >= 12

    def _weights(
        self,
        batch: Batch,
        survey: Survey,
        scale: Scales,
        rho: Tensor,
        delta: Tensor,
        curved: Tensor,
    ) -> Weights:
        def enough(term: Term) -> Tensor:
            # A map that subtracts has its rounding error magnified by 1 / delta.
            if term.exact:
                return delta
            return (100 * term.eps / survey.error).clamp(max=1e-2).maximum(delta)

        v_scale = batch.primal.pool(scale.v + survey.magnitudes.H)
        w_scale = batch.dual.pool(scale.w + survey.magnitudes.G)
        return Weights(
            snap(rho * scale.v) / self.mu,
            snap(enough(batch.primal) / v_scale),
            snap(enough(batch.dual) * w_scale).reciprocal(),
            w_scale.reciprocal(),
            curved,
            (100 * delta * curved).clamp(1e-6, 0.04),  # A step that is damped need not be exact.
        )

    def _fall_back(
        self, batch: Batch, point: Point, matrices: Matrices, scale: Scales, settled: Tensor
    ) -> Point:
        remaining: Remaining[Point] = Remaining(self.skip)
        if not remaining.any(settled):
            return point
        if (index := remaining.shrink(settled, point)) is not None:
            batch, point, matrices, scale, settled = select(
                (batch, point, matrices, scale, settled), index
            )
        safe = self._safe_step(batch, point, matrices, scale, settled)
        return remaining.restore(remaining.freeze(settled, point, safe))

    def _safe_step(
        self, batch: Batch, point: Point, matrices: Matrices, scale: Scales, done: Tensor
    ) -> Point:
        (v, w, _), alpha = point, self.alpha

        R = (matrices.H + torch.diag_embed(snap(scale.v))) / self.mu
        factor, convex = cholesky(R.clone())
        v_tilde = minimize(primal_subproblem(batch, w, v, R), v, done, 1, self.skip)

        Jt, phi = batch.matrices(v_tilde, w).Jt, batch.first_order(v_tilde, w).phi
        Y = torch.where(convex[..., None], half_solve(factor, Jt), 0.0)
        S = self.bound * Y.mT @ Y
        S = S + torch.diag_embed(0.01 * (diagonal(S) + snap(scale.w)))
        problem = dual_subproblem(batch, phi + alpha * times(v_tilde - v, Jt), w, S)
        w_tilde = minimize(problem, w, done, 1, self.skip)

        correction = torch.where(convex, solve(factor, times(w - w_tilde, Jt.mT)), 0.0)
        corrected = batch.primal.project(v_tilde + (1 - alpha) * correction)
        with torch.no_grad():
            defined = batch.first_order(corrected, w_tilde).is_finite()
        return Point.at(batch, torch.where(defined, corrected, v_tilde), w_tilde)


def _measured(state: State, matrices: Matrices, k: int, skip: bool) -> tuple[Tensor, Tensor]:
    """The units of the variables, and the size of v in them."""
    v, units, size = state.point.v, state.units, state.reach
    if k in _RESCALE_AT:
        units = variable_units(matrices, skip).expand_as(v)
        size = torch.where((units == state.units).all(-1, True), size, reach(v, units, 0 * size))
    # A larger size weakens the hold on v, so following an overshoot at once would feed it.
    return units, reach(v, units, size).minimum(8 * size) if k else reach(v, units, size)


def _leftover(
    batch: Batch, state: State, survey: Survey, weights: Weights, answer: Answer
) -> Tensor:
    v, w, first = state.point
    terms = survey.magnitudes.rows + first.phi.abs() + first.grad_g.abs() + TINY
    leftover = largest((answer.w - w).abs() / (weights.gamma * terms))
    if batch.primal.free:
        return leftover
    return leftover.maximum(largest((answer.z - state.z).abs() * weights.eta / lengths(batch, v)))
