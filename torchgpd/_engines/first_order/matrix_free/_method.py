"""GPD-CM on products with the Jacobian alone, in memory O(n + m).

f, g and phi are linearised at the last predictor, so each subproblem is one proximal map and no
function is ever evaluated outside V x W. The metrics are diagonal. From PDLP (Applegate et al.,
2021) come the step size that adapts to each step, the restarts from an average, and the weight
that balances the two sides.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ...._batch._batch import Batch, Point
from ...._certificate._equilibration import Equilibration, equilibration_at
from ...._certificate._residual import Survey, survey_of
from ...._linalg._loop import choose, finished
from ...._linalg._ops import TINY, dot, largest, snap
from ...._options import Options
from .._method import Method
from .._scaling import Scales, balance
from ._probes import Norms, Probes

_CHECK_EVERY, _EARLY_CHECKS = 20, (1, 5, 10)
_RESCALE_AT = frozenset(5 * 2**i for i in range(30))
#: Step sizes are rounded to this many values per factor of 2.
_GRID = 16
#: PDLP's exponents: after `k` steps the metric keeps a margin of `k` to the first, and may shrink
#: by `k` to the second. It grows by no more than the third factor.
_MARGIN_DECAY, _SHRINK_DECAY, _GROW = -0.3, -0.8, 4.0
#: A restart is due when the error has fallen to the first share, or to the second and then risen,
#: or when the epoch has lasted the third share of all steps.
_SUFFICIENT, _NECESSARY, _LONG = 0.2, 0.8, 0.2
#: It goes to the average if that has this share of the last point's error.
_BETTER = 0.5
#: It moves the primal weight by the ratio of the two sides' moves, within the range, to this power.
_RATIO, _SMOOTHING = (1e-2, 1e2), 0.75
#: It lowers the metric to this multiple of what any step asked for, by the second factor at the
#: most, and never under the third.
_HEADROOM, _DROP, _LEAST_FACTOR = 2, 0.01, 1e-9
#: A move within this many rounding errors is noise, and counts as a strain of the second number.
_NOISE, _IDLE_STRAIN = 10, 0.6
#: The size of v is taken to be at least this share of the problem's length.
_LEAST_SIZE = 0.25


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
    def __init__(self, options: Options) -> None:
        super().__init__(options)
        self._probes = Probes()

    def checks(self, k: int) -> bool:
        return k % _CHECK_EVERY == 0 or k in _EARLY_CHECKS

    @torch.no_grad()
    def survey(self, batch: Batch, point: Point, equilibration: Equilibration | None) -> Survey:
        if equilibration is None:
            norms = self._probes.norms(batch, point)
            typical = norms.columns.log().mean(-1, keepdim=True).exp()
            units = typical / norms.columns
            H, _ = self._probes.curvatures(batch, point, units)
            equilibration = equilibration_at(
                batch, point, units, H, norms.rows * typical, self.early_exit
            )
        return survey_of(
            batch, point, self._probes.magnitudes(batch, point, equilibration), equilibration, None
        )

    def steps_at(
        self, batch: Batch, point: Point
    ) -> tuple[Tensor, Tensor, Callable[[Tensor], Tensor]]:
        """Steps that balance the problem near `point`, and how far lengths of v move the rows."""
        survey, norms = self.survey(batch, point, None), self._probes.norms(batch, point)
        scale, sizes = _balance(point, survey, norms), survey.magnitudes
        v_step = 1 / batch.primal.pool(scale.v + sizes.H)
        w_step = 1 / batch.dual.pool(scale.w + sizes.G)
        return v_step, w_step, lambda lengths: norms.rows * largest(lengths * norms.columns)

    def start(self, batch: Batch, point: Point, survey: Survey) -> State:
        with torch.no_grad():
            norms = self._probes.norms(batch, point)
            omega = (_balance(point, survey, norms).v / norms.columns.square()).mean(-1, True)
            omega, never = omega / self.mu, torch.full_like(omega, torch.inf)
            metrics = self._metrics(batch, survey, norms, omega)
            epoch = Epoch(norms, omega, *metrics, point.v, point.w, never, never)
        zero = torch.zeros_like(omega)
        return State(point, point.v, zero + _HEADROOM, zero, point.v, point.w, zero, epoch)

    def step(self, batch: Batch, state: State, survey: Survey, done: Tensor, k: int) -> State:
        if k > 1 and self.checks(k):
            state = self._restart(batch, state, survey, k)
        with torch.no_grad():
            point, v, strain = self._advance(batch, state)
            accepted = strain <= 1
            wanted = torch.where(strain.isfinite(), strain * (1 + (k + 2) ** _MARGIN_DECAY), _GROW)
            factor = state.factor * wanted.clamp(1 / (1 + (k + 2) ** _SHRINK_DECAY), _GROW)
            peak = state.peak.maximum(wanted * state.factor)
        if torch.is_grad_enabled():
            point, v, _ = self._advance(batch, state, accepted)
        if not finished(accepted | done, self.early_exit):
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
        if batch.structure.has_g:
            need = need + dot(dw, new.grad_g - first.grad_g)
        rounding = (_NOISE * batch.eps) ** 2 * (dot(v, v / tau) + dot(w, w / sigma)) + TINY
        strain = (need + _IDLE_STRAIN * rounding) / (self.sigma * room + rounding)
        return point, corrected, torch.where(new.follows(first), strain, torch.nan)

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
            stalled = (error <= _NECESSARY * epoch.error) & (error > epoch.recent)
            due = (error <= _SUFFICIENT * epoch.error) | stalled | (state.taken >= _LONG * k)
            averaged = due & (errors[0] < _BETTER * errors[1])
        point, v = choose(averaged, (mean, mean.v), (state.point, state.v))

        with torch.no_grad():
            norms = self._probes.norms(batch, point) if k in _RESCALE_AT else epoch.norms
            v_move = ((point.v - epoch.v) * norms.columns).norm(dim=-1, keepdim=True)
            w_move = ((point.w - epoch.w) * norms.rows).norm(dim=-1, keepdim=True)
            ratio = (w_move / (v_move * self.mu * epoch.omega)).nan_to_num(1).clamp(*_RATIO)
            omega = epoch.omega * torch.where(
                due & (survey.error > _NOISE * batch.eps), ratio**_SMOOTHING, 1.0
            )
            metrics = self._metrics(batch, survey, norms, omega)
            epoch = Epoch(norms, omega, *metrics, epoch.v, epoch.w, epoch.error, error)
            fresh = epoch._replace(v=point.v, w=point.w, error=_error(batch, point, epoch))
            epoch = choose(due, fresh, epoch)
        factor = state.factor.minimum(
            torch.maximum(_HEADROOM * state.peak, _DROP * state.factor)
        ).clamp(min=_LEAST_FACTOR)
        count = state.taken * ~due
        return State(point, v, factor, 0 * factor, state.mean_v, state.mean_w, count, epoch)


def _balance(point: Point, survey: Survey, norms: Norms) -> Scales:
    equilibration, typical = survey.equilibration, norms.columns.log().mean(-1, keepdim=True).exp()
    size = largest(point.v.abs() * norms.columns).maximum(
        _LEAST_SIZE * equilibration.length * typical
    )
    return balance(point, survey, size / norms.columns, size * norms.rows)


def _error(batch: Batch, point: Point, epoch: Epoch) -> Tensor:
    """The length of a plain proximal gradient step, in the metric."""
    (v, w, first), tau, sigma = point, epoch.R, epoch.S
    dv = batch.primal.prox(v - tau * first.grad_v, tau) - v
    dw = batch.dual.prox(w + sigma * first.grad_w, sigma) - w
    return (dot(dv, dv / tau) + dot(dw, dw / sigma)).sqrt()
