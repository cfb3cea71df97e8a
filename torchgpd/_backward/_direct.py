"""First derivatives by one linear solve and one recorded program, with no autograd in between."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._batch._data import Derived, Number, Setting
from .._batch._term import BuiltInBlock
from .._engines._plan import Plan
from .._report._failure import report_gradient
from .._torch import in_forward_mode, in_transform, is_view, vjp
from ..prox import Box
from ._products import put

#: The program gives a shared tensor one gradient for each sample. Past this many entries in all,
#: autograd's own products, which sum as they go, are faster.
_MOST_REPEATED = 1_000_000


def direct_gradients(
    plan: Plan,
    wanted: Sequence[int],
    b: Tensor,
    solved: Sequence[Tensor],
    tensors: Sequence[Tensor],
) -> Sequence[Tensor] | None:
    """None where the general rule is needed: for a higher order, a cone's setting, or a failure."""
    if torch.is_grad_enabled() or in_transform() or in_forward_mode() or not plan.findings.clean:
        return None
    structure, shared = plan.structure, [i for i in wanted if not plan.batched[i]]
    if structure.signature is None or structure.form.extension.prices(wanted):
        return None
    blocks: Any = (*structure.primal, *structure.dual)
    ends = not structure.shaping.isdisjoint(wanted)
    # A bound may move a variable that floats above its kink, which only the general rule follows.
    if ends and (structure.form.extension.added or not _shapes_boxes(blocks, wanted)):
        return None
    if b.shape[0] * sum(tensors[i].numel() for i in shared) > _MOST_REPEATED:
        return None
    v, w, _, residual = solved
    if (found := plan.engine.weights(plan, tensors, v, w, b, ends)) is None:
        return None

    def of_sample(data: Sequence[Tensor], *own: Tensor) -> Sequence[Tensor]:
        smooth = structure.form.smooth.pull_back(wanted, data, *own[:4])
        if not ends:
            return smooth
        return [x + y for x, y in zip(smooth, _through_boxes(blocks, wanted, data, own[4:]))]

    def pulled_back(own: Sequence[Tensor], tensors: Sequence[Tensor]) -> list[Tensor]:
        name = "pull back", *wanted, ends and structure.signature
        each = plan.batch(tensors, own[0].shape[0]).data.map(name, of_sample, *own)
        return [x if plan.batched[i] else x.sum(0) for i, x in zip(wanted, each)]

    gradients = plan.in_parts(pulled_back, wanted, [v, w, found.v, found.w, *found.ends], tensors)
    if not math.isfinite(sum(x.sum().item() for x in gradients)):
        return None
    if found.ok is not None:
        report_gradient(found.ok | (residual > plan.options.tolerance(structure.dtype)), plan)
    # A view may be of one of the program's constants.
    return [(x.clone() if is_view(x) else x).contiguous() for x in gradients]


def _shapes_boxes(blocks: Sequence[BuiltInBlock], wanted: Sequence[int]) -> bool:
    """Whether the wanted data can be no setting of any other term."""
    others = (x for block in blocks if type(block.term) is not Box for x in block.settings)
    return not any(isinstance(x, Derived) or x in wanted for x in others)


def _through_boxes(
    blocks: Sequence[BuiltInBlock],
    wanted: Sequence[int],
    data: Sequence[Tensor],
    weights: Sequence[Tensor],
) -> Sequence[Tensor]:
    """One sample's gradients for the wanted data of its lower and upper bounds, so weighted."""

    def entries(setting: Setting, length: int, data: Sequence[Tensor]) -> Tensor:
        if isinstance(setting, Number):
            return weights[0].new_zeros(length)
        x = setting.function(data)[setting.index] if isinstance(setting, Derived) else data[setting]
        return x.flatten().to(weights[0].dtype).repeat(length // x.numel())

    def bounds(*values: Tensor) -> tuple[Tensor, ...]:
        own = put(values, wanted, data)
        pairs = [x.settings if type(x.term) is Box else (Number(0.0),) * 2 for x in blocks]
        return tuple(
            torch.cat([entries(x, block.length, own) for x, block in zip(side, blocks)])
            for side in zip(*pairs)
        )

    return vjp(bounds, *(data[i] for i in wanted))[1](tuple(weights))
