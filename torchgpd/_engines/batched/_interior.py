"""The slacks and the multipliers of a path, and their moves.

With the subgradient that the multipliers stand for, the residual of the optimality conditions is
`F + subgradient`.
"""

import torch
from torch import Tensor

from ..._linalg._ops import dot, largest
from ._ops import summed, total
from ._sample import Cones, Samples


def interior_subgradient(s: Samples, Z: Cones) -> Tensor:
    found = s.h.add_up([cone.subgradient(z) for cone, z in zip(s.h.cones, Z)])
    return torch.zeros_like(s.F) if found is None else found


def interior_residual(s: Samples) -> Tensor:
    return (s.F + interior_subgradient(s, s.Z)).masked_fill(s.h.pinned, 0)


def interior_error(s: Samples) -> Tensor:
    """How far u is from feasible, and its cost from the least, by the path's own multipliers."""
    r, scales = interior_residual(s).abs(), s.scales
    excess = torch.addcmul(dot(r, s.u.abs()), s.degree, s.gap.abs()) / scales.objective_scale
    return largest(r / (scales.metric * scales.span)).maximum(excess)


def moved(s: Samples, primal: Tensor, dual: Tensor) -> tuple[Cones, Cones]:
    """S and Z after those shares of the step. On w's side, Z is primal."""
    slacks, multipliers = [], []
    for cone, S, Z, dS, dZ in zip(s.h.cones, s.S, s.Z, s.dS, s.dZ):
        of_s, of_z = (primal, dual) if cone.place.stop <= s.n else (dual, primal)
        if primal is not dual and cone.place.start < s.n < cone.place.stop:
            of_s, of_z = primal.where(s.is_v, dual), dual.where(s.is_v, primal)
        slacks.append(torch.addcmul(S, of_s, dS))
        multipliers.append(torch.addcmul(Z, of_z, dZ))
    return tuple(slacks), tuple(multipliers)


def with_slacks_raised(s: Samples, F: Tensor, Z: Cones) -> Cones:
    """To what their rows leave, which costs nothing in a plain inequality."""
    if (plain := s.h.plain_slacks) is None:
        return Z
    return torch.addcmul(Z[0], (F + interior_subgradient(s, Z)).relu(), plain), *Z[1:]


def take_interior_step(s: Samples, mask: Tensor, fraction: Tensor, F: Tensor) -> None:
    """Move the slacks and the multipliers as far as u has moved."""
    S, Z = moved(s, fraction, s.dual_fraction if s.moves_apart else fraction)
    gap = summed([total(x * z) for x, z in zip(S, Z)] or [s.degree]) / s.divisor
    if not s.convex:
        gap = gap.where(s.degree > 0, s.target)
    kappa = torch.addcmul(s.kappa, fraction, s.d_kappa).where(s.is_free, gap)
    s.set(mask & s.is_free, barrier=gap)
    s.set(mask, S=S, Z=Z if s.quadratic else with_slacks_raised(s, F, Z), gap=gap, kappa=kappa)
