"""The two measures of a trial: its violation theta, and its barrier function phi.

The primal unknowns are v and the slacks of the rows. A row's slack is the multiplier of the set
that w lies in, so on w's side Z is primal.
"""

import torch
from torch import Tensor

from ._evaluate import objective
from ._interior import interior_residual, interior_subgradient, moved, with_slacks_raised
from ._ops import norm
from ._sample import Evaluation, Samples


@torch.no_grad()
def measure_trial(s: Samples, at: Evaluation, u: Tensor, t: Tensor | None) -> tuple[Tensor, Tensor]:
    """After the share `t` of the step. Raising the slacks to what their rows leave lowers both."""
    h, (S, Z) = s.h, (s.S, s.Z) if t is None else moved(s, t, t)
    Z, merit = with_slacks_raised(s, at.F, Z), objective(s, at, u)
    for cone, x, z in zip(h.cones, S, Z):
        merit = merit + cone.cost(x, z, h.sign) - s.barrier * cone.logs(x, z, h.sign)
    r = (at.F + interior_subgradient(s, Z)) / s.row_scale
    violation = norm(r.where((h.sign < 0) > h.pinned, 0.0))
    return violation, merit if s.convex else merit + s.penalty * violation.square() / 2


@torch.no_grad()
def begin_monotone_step(s: Samples, mask: Tensor, of_logs: Tensor | float) -> None:
    """Measure u, and the slope of phi along the step. That of the cones' logarithms is given."""
    h, is_primal = s.h, s.h.sign > 0
    # F has the rows' gradients in it, and f does not.
    each = (s.F * s.du).where(is_primal, s.u * s.dF)
    if not s.convex:
        r = interior_residual(s).where(~is_primal & (s.penalty > 0), 0.0)
        each = each - r * (r / s.row_scale.square() * s.penalty + s.u + s.du)
    slope = each.sum(-1, True) - s.barrier * of_logs
    slope = slope + sum(cone.cost(x, z, h.sign) for cone, x, z in zip(h.cones, s.dS, s.dZ))
    violation, merit = measure_trial(s, s.at_u, s.u, None)
    s.set(mask, violation=violation, merit=merit, slope=slope)
