"""GPD-CM on products with the Jacobian alone, in memory O(n + m).

f, g and phi are linearised at the last predictor, so each subproblem is one proximal map and no
function is ever evaluated outside V x W. The metrics are diagonal. From PDLP (Applegate et al.,
2021) come the step size that adapts to each step, the restarts from an average, and the weight
that balances the two sides.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .._batch._batch import Batch
from .._certificate._residual import backward_error
from .._linalg._ops import TINY, dot, largest, snap
from .._loop import choose, finished
from .._options import Options
from ._base import Method, Point, Survey
from ._probes import Norms, Probes
from ._scaling import Scales, balance

_CHECK_EVERY = 20
_RESCALE_AT = frozenset(5 * 2**i for i in range(30))
#: Step sizes are rounded to this many values per factor of 2.
_GRID = 16


class Epoch(NamedTuple):
    """What holds from one check to the next."""

    norms: Norms
    #: The primal weight: how much further w travels than v.
    omega: Tensor
    #: The metrics, up to the common factor that each step adapts.
    R: Tensor
    S: Tensor
    #: The point of the last restart, and the error there.
    v: Tensor
    w: Tensor
    error: Tensor
    #: The error at the last check.
    recent: Tensor


class State(NamedTuple):
    #: The last predictor pair. Its w is also the iterate's.
    point: Point
    #: The corrected v, which may lie outside V.
    v: Tensor
    #: Multiplies both metrics. `peak` is the most that a step has asked for since the last check.
    factor: Tensor
    peak: Tensor
    #: The average of the predictors since the last restart, and how many they are.
    mean_v: Tensor
    mean_w: Tensor
    taken: Tensor
    epoch: Epoch


class MatrixFree(Method):
    dense = False

    def __init__(self, options: Options) -> None:
        super().__init__(options)
        self._probes = Probes()

    def checks(self, k: int) -> bool:
        return k % _CHECK_EVERY == 0 or k in (1, 5, 10)

    @torch.no_grad()
    def survey(self, batch: Batch, point: Point) -> Survey:
        magnitudes = self._probes.magnitudes(batch, point)
        return Survey(backward_error(batch, *point, magnitudes), magnitudes, None)

    def scales(self, batch: Batch, point: Point, survey: Survey) -> Scales:
        return _balance(point, survey, self._probes.norms(batch, point))

    def start(self, batch: Batch, point: Point, survey: Survey) -> State:
        with torch.no_grad():
            norms = self._probes.norms(batch, point)
            omega = (_balance(point, survey, norms).v / norms.columns.square()).mean(-1, True)
            omega, never = omega / self.mu, torch.full_like(omega, torch.inf)
            metrics = self._metrics(batch, survey, norms, omega)
            epoch = Epoch(norms, omega, *metrics, point.v, point.w, never, never)
        zero = torch.zeros_like(omega)
        return State(point, point.v, zero + 2, zero, point.v, point.w, zero, epoch)

    def step(self, batch: Batch, state: State, survey: Survey, done: Tensor, k: int) -> State:
        if k > 1 and self.checks(k):
            state = self._restart(batch, state, survey, k)
        with torch.no_grad():
            point, v, strain = self._advance(batch, state)
            accepted = strain <= 1
            wanted = torch.where(strain.isfinite(), strain * (1 + (k + 2) ** -0.3), 4.0)
            factor = state.factor * wanted.clamp(1 / (1 + (k + 2) ** -0.8), 4)
            peak = state.peak.maximum(wanted * state.factor)
        if torch.is_grad_enabled():
            point, v, _ = self._advance(batch, state, accepted)
        if not finished(accepted | done, self.skip):
            point, v = choose(accepted, (point, v), (state.point, state.point.v))
        count = state.taken + 1
        mean_v, mean_w = (
            state.mean_v.lerp(point.v, 1 / count),
            state.mean_w.lerp(point.w, 1 / count),
        )
        return State(point, v, factor, peak, mean_v, mean_w, count, state.epoch)

    def _advance(
        self, batch: Batch, state: State, accepted: Tensor | None = None
    ) -> tuple[Point, Tensor, Tensor]:
        """The predictor, the corrected v, and a strain that is at most 1 if the step is safe.

        Given `accepted`, other samples stay where they are, so that autograd meets no overflow.
        """
        (v_last, w, first), v, alpha = state.point, state.v, self.alpha
        factor = snap(state.factor, _GRID)
        tau, sigma = state.epoch.R / factor, state.epoch.S / factor

        v_tilde = batch.primal.prox(torch.addcmul(v, tau, first.grad_v, value=-1), tau)
        v_tilde = v_tilde if accepted is None else torch.where(accepted, v_tilde, v_last)
        dv = v_tilde - v
        phi, Jdv, pull = batch.extrapolate(v_tilde, w, dv)

        w_tilde = batch.dual.prox(w.addcmul(sigma, phi.add(Jdv, alpha=alpha) - first.grad_g), sigma)
        w_tilde = w_tilde if accepted is None else torch.where(accepted, w_tilde, w)
        point = Point.at(batch, v_tilde, w_tilde)

        Jdw = point.first.pull - pull
        corrected = torch.addcmul(v_tilde, tau, Jdw, value=alpha - 1)

        # The paper's matrix G must be positive along this step, with room for the curvature.
        dw, new = w_tilde - w, point.first
        room = dot(dv, dv / tau) + dot(dw, dw / sigma)
        need = 2 * alpha * dot(dw, Jdv).abs() + (1 - alpha) * dot(Jdw, Jdw * tau)
        need = need + dot(v_tilde - v_last, new.grad_f + pull - first.grad_v)
        if batch.structure.smooth.g is not None:
            need = need + dot(dw, new.grad_g - first.grad_g)
        rounding = (10 * batch.eps) ** 2 * (dot(v, v / tau) + dot(w, w / sigma)) + TINY
        strain = (need + 0.6 * rounding) / (self.sigma * room + rounding)
        return point, corrected, strain + 0 * (new.f + new.g)

    def _metrics(
        self, batch: Batch, survey: Survey, norms: Norms, omega: Tensor
    ) -> tuple[Tensor, Tensor]:
        R = batch.primal.pool(omega * norms.columns.square() + survey.magnitudes.H)
        S = batch.dual.pool(self.bound * norms.rows.square() / omega + survey.magnitudes.G)
        return snap(1 / R, _GRID), snap(1 / S, _GRID)

    def _restart(self, batch: Batch, state: State, survey: Survey, k: int) -> State:
        """Go on from the better of the average and the last point, if either has earned it."""
        epoch, mean = state.epoch, Point.at(batch, state.mean_v, state.mean_w)
        with torch.no_grad():
            errors = _error(batch, mean, epoch), _error(batch, state.point, epoch)
            error = torch.fmin(*errors)
            stalled = (error <= 0.8 * epoch.error) & (error > epoch.recent)
            due = (error <= 0.2 * epoch.error) | stalled | (state.taken >= 0.2 * k)
            averaged = due & (errors[0] < 0.5 * errors[1])
        point, v = choose(averaged, (mean, mean.v), (state.point, state.v))

        with torch.no_grad():
            norms = self._probes.norms(batch, point) if k in _RESCALE_AT else epoch.norms
            v_move = ((point.v - epoch.v) * norms.columns).norm(dim=-1, keepdim=True)
            w_move = ((point.w - epoch.w) * norms.rows).norm(dim=-1, keepdim=True)
            ratio = (w_move / (v_move * self.mu * epoch.omega)).nan_to_num(1).clamp(1e-2, 1e2)
            omega = epoch.omega * torch.where(
                due & (survey.error > 10 * batch.eps), ratio**0.75, 1.0
            )
            metrics = self._metrics(batch, survey, norms, omega)
            epoch = Epoch(norms, omega, *metrics, epoch.v, epoch.w, epoch.error, error)
            fresh = epoch._replace(v=point.v, w=point.w, error=_error(batch, point, epoch))
            epoch = choose(due, fresh, epoch)
        factor = state.factor.minimum(torch.maximum(2 * state.peak, 0.01 * state.factor)).clamp(
            min=1e-9
        )
        count = state.taken * ~due
        return State(point, v, factor, 0 * factor, state.mean_v, state.mean_w, count, epoch)


def _balance(point: Point, survey: Survey, norms: Norms) -> Scales:
    size = largest(point.v.abs() * norms.columns)
    size = size.maximum(0.25 * norms.columns.mean(-1, keepdim=True))
    return balance(
        point.first, point.v, point.w, survey.magnitudes.H, size / norms.columns, size * norms.rows
    )


def _error(batch: Batch, point: Point, epoch: Epoch) -> Tensor:
    """The length of a plain proximal gradient step, in the metric."""
    (v, w, first), tau, sigma = point, epoch.R, epoch.S
    dv = batch.primal.prox(v - tau * first.grad_v, tau) - v
    dw = batch.dual.prox(w + sigma * first.grad_w, sigma) - w
    return (dot(dv, dv / tau) + dot(dw, dw / sigma)).sqrt()
