"""Name the constraints that conflict, and the variables that run off."""

import math

import torch
from torch import Tensor

from .._batch._batch import Batch, Structure
from .._linalg._ops import largest
from ._divergence import recession

#: A multiplier under this share of the largest is the cost's doing, and not the penalty's.
_SHARE = 1e-5
#: The barrier keeps v within this share of its size from a bound that holds it.
_NEAR = 1e-3
#: An entry of a ray under this share of the largest goes nowhere.
_STILL = 1e-3


def conflicting(batch: Batch, v: Tensor, w: Tensor) -> list[str]:
    """Those that have a part in any sample's conflict. `w` has the multipliers of a penalty."""
    structure, form, of_bounds = batch.structure, batch.structure.form, None
    gradient = batch.first_order(v, w).grad_v
    if form.bounds is not None:
        pressed = batch.primal.project(v - _NEAR * largest(v.abs()) * gradient.sign())
        (of_bounds,) = batch.data.map("multipliers", form.bounds.multipliers, pressed, gradient)
    sizes = form.declared.w(w, of_bounds).abs()
    least = _SHARE * largest(sizes)
    held = _variables(structure, gradient.abs() > least) if structure.names else []
    sets = [f"sets[{name!r}]" for name in structure.with_sets if repr(name) in held]
    return _constraints(structure, sizes > least) + sets


def crossing(batch: Batch) -> list[str]:
    """Those that put a lower bound on an entry above its upper one."""
    form = batch.structure.form
    if form.bounds is None or batch.structure.signature is None:
        return []
    size = len(batch.data.like)
    lower, upper = (x.expand(size, -1) for x in batch.primal.ends())
    crossed, found = (lower > upper).to(lower.dtype), list[Tensor]()
    for end, force in ((lower, crossed), (upper, -crossed)):
        found += batch.data.map(
            "multipliers", form.bounds.multipliers, end.nan_to_num(0, 0, 0), force
        )
    idle = lower.new_zeros(size, batch.structure.m)
    return _constraints(batch.structure, form.declared.w(idle, torch.maximum(*found)) > 0)


def running_off(batch: Batch, ray: Tensor) -> list[str]:
    sizes = batch.structure.declared.v(recession(batch.primal, ray, 1)).abs()
    return _variables(batch.structure, sizes > _STILL * largest(sizes))


def _constraints(structure: Structure, chosen: Tensor) -> list[str]:
    if structure.declared.entries is None:
        return [f"phi[{i}]" for i in chosen.any(0).nonzero()[:, 0].tolist()]
    return [repr(name) for name, x in structure.declared.by_name(chosen).items() if x.any()]


def _variables(structure: Structure, chosen: Tensor) -> list[str]:
    chosen = structure.declared.v(chosen).any(0)
    if not structure.names:
        return [f"v[{i}]" for i in chosen.nonzero()[:, 0].tolist()]
    parts = chosen.split([math.prod(shape) for shape in structure.shapes])
    return [repr(name) for name, x in zip(structure.names, parts) if x.any()]
