"""First derivatives by one linear solve and one recorded program, with no autograd in between."""

import math
from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from .._engines._plan import Plan
from .._report._failure import report_gradient
from .._torch import in_forward_mode, in_transform, is_view

#: The program gives a shared tensor one gradient for each sample. Past this many entries in all,
#: autograd's own products, which sum as they go, are faster.
_MOST_REPEATED = 100_000


def direct_gradients(
    plan: Plan,
    wanted: Sequence[int],
    b: Tensor,
    solved: Sequence[Tensor],
    tensors: Sequence[Tensor],
) -> Sequence[Tensor] | None:
    """None where the general rule is needed: for a higher order, a setting, or a failure."""
    if torch.is_grad_enabled() or in_transform() or in_forward_mode() or not plan.findings.clean:
        return None
    structure, shared = plan.structure, [i for i in wanted if not plan.batched[i]]
    if structure.signature is None or not structure.shaping.isdisjoint(wanted):
        return None
    if structure.form.extension.prices(wanted):
        return None
    if b.shape[0] * sum(tensors[i].numel() for i in shared) > _MOST_REPEATED:
        return None
    v, w, _, residual = solved
    if (found := plan.engine.weights(plan, tensors, v, w, b)) is None:
        return None

    def pulled_back(own: Sequence[Tensor], tensors: Sequence[Tensor]) -> list[Tensor]:
        function = partial(structure.form.smooth.pull_back, wanted)
        each = plan.batch(tensors, own[0].shape[0]).data.map(("pull back", *wanted), function, *own)
        return [x if plan.batched[i] else x.sum(0) for i, x in zip(wanted, each)]

    gradients = plan.in_parts(pulled_back, wanted, [v, w, found.v, found.w], tensors)
    if not math.isfinite(sum(x.sum().item() for x in gradients)):
        return None
    if found.ok is not None:
        report_gradient(found.ok | (residual > plan.options.tolerance(structure.dtype)), plan)
    # A view may be of one of the program's constants.
    return [(x.clone() if is_view(x) else x).contiguous() for x in gradients]
