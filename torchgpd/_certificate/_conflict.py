"""Name the constraints that conflict at a point of least violation."""

from torch import Tensor

from .._batch._batch import Batch
from .._linalg._ops import largest

#: A multiplier under this share of the largest is the cost's doing, and not the penalty's.
_SHARE = 1e-5
#: The barrier keeps v within this share of its size from a bound that holds it.
_NEAR = 1e-3


def conflicting(batch: Batch, v: Tensor, w: Tensor) -> list[str | int]:
    """Those that have a part in any sample's conflict. `w` has the multipliers of the penalty."""
    form, of_bounds = batch.structure.form, None
    if form.bounds is not None:
        gradient = batch.first_order(v, w).grad_v
        pressed = batch.primal.project(v - _NEAR * largest(v.abs()) * gradient.sign())
        (of_bounds,) = batch.data.map("multipliers", form.bounds.multipliers, pressed, gradient)
    sizes = form.declared.w(w, of_bounds).abs()
    parts = form.declared.by_name(sizes > _SHARE * largest(sizes))
    return [name for name, involved in parts.items() if involved.any()]
