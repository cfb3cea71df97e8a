"""When to look for a proof that there is no solution, and along which rays."""

import torch
from torch import Tensor

from ..._certificate._divergence import Rays, proven_rays
from ..._certificate._postsolve import Scales
from ..._linalg._ops import dot
from ..._settings import CHECK_EVERY, GROWTH, PROMISING
from ._ops import but
from ._sample import Samples


def _bulk(s: Samples) -> Tensor:
    """How far the unknowns have grown, as an energy. The first look sets the `alarm`."""
    s.set(s.alarm == 0, alarm=GROWTH * s.h.size * s.scales.energy)
    return dot(s.u.abs(), s.typical_gradient.where(s.is_v, s.scales.terms))


@torch.no_grad()
def watch_growth(s: Samples) -> None:
    """A fixed count looks only after its last step. A sample that runs off stops in time."""
    s.done = s.done | (_bulk(s) > GROWTH * s.alarm)


def _suspects(s: Samples) -> Tensor:
    """Whether it is time to look. If so, the next time is set."""
    last, fresh = s.options.iterations, (s.steps > s.count) & (s.residual > s.tol)
    bulk, is_last = _bulk(s), s.steps >= last
    due = is_last | ((s.steps >= s.next_check + CHECK_EVERY) & (s.best > PROMISING))
    has_grown = (s.steps > 1) & (bulk > s.alarm)
    s.set(fresh & has_grown, alarm=GROWTH * bulk)
    suspects = but(fresh & (due | has_grown), s.done)
    s.set(suspects, next_check=s.steps)
    return suspects


@torch.no_grad()
def check_rays(s: Samples, last: bool = False) -> None:
    """Each sample has two: its last step, and its whole way."""
    structure = s.batch.structure
    if not structure.has_convex_rows:
        return
    suspects = (s.residual > s.tol) & (s.steps > 0) if last else _suspects(s)
    if not s.any(suspects):
        return
    error, terms, scale, energy, u, origin, ray, length = (
        x[:, 0]
        for x in (
            *(s.answer_error, s.scales.terms, s.scales.scale, s.scales.energy),
            *(s.u, s.origin, s.ray, s.length),
        )
    )
    scales, n = Scales(error, *s.apart(terms), scale[:, : s.n], energy), s.n
    rays = [Rays(*s.apart(x)) for x in (ray, u - origin)]
    falls, climbs = proven_rays(
        s.batch, origin[:, :n], u[:, :n], length, scales, rays, s.early_exit
    )
    if not s.convex:  # Only a quadratic is sure to go on falling.
        falls = falls & (structure.form.is_smooth and s.batch.is_linearization_constant())
    s.set(suspects, falls=falls.unsqueeze(1), climbs=climbs.unsqueeze(1))
    s.done = s.done | s.falls | s.climbs
