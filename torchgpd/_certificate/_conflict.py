"""Name the constraints that conflict at a point of least violation."""

from torch import Tensor

from .._batch._batch import Batch
from .._linalg._ops import largest

#: A multiplier under this share of the largest is the cost's doing, and not the penalty's.
_SHARE = 1e-5


def conflicting(batch: Batch, v: Tensor, w: Tensor) -> list[str | int]:
    """Those that have a part in any sample's conflict. `w` has the multipliers of the penalty."""
    form, of_bounds = batch.structure.form, None
    if form.bounds is not None:
        gradient = batch.first_order(v, w).grad_v
        (of_bounds,) = batch.data.map("multipliers", form.bounds.multipliers, v, gradient)
    sizes = form.declared.w(w, of_bounds).abs()
    parts = form.declared.by_name(sizes > _SHARE * largest(sizes))
    return [name for name, involved in parts.items() if involved.any()]
