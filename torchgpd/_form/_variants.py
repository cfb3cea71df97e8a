"""Forms that differ from a problem's own in their costs alone."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from .._graph._arguments import examples
from .._graph._nodes import REAL, inputs_of
from .._graph._record import apart
from .._lift._rewrite import graph_of, run_whole
from .._settings import PROXIMAL, SLIGHT
from ._compressed import Compressed
from ._derivatives import Smooth
from ._form import Form


def softened(form: Form, m: int, tensors: Sequence[Tensor], batched: Sequence[bool]) -> Form:
    """With `softness * |w|^2 / 2` added to g for the user's rows. That is the last tensor."""
    old = form.smooth

    def g(w: Tensor, *data: Tensor) -> list[Tensor]:
        added = data[-1] * w[: form.declared.rows].square().sum() / 2
        return [added if old.g is None else added + run_whole(old.g, w, *data)[0]]

    def build() -> Smooth:
        data = examples(tensors, batched)
        graph = graph_of(g, [data[-1].new_ones(m), *data])
        return Smooth(old.f, old.phi, graph, old.eps, old.g is None or old.diagonal_g, old.signs)

    return _variant(form, len(tensors), build)


def least_violation(form: Form, m: int, tensors: Sequence[Tensor], batched: Sequence[bool]) -> Form:
    """With a g so slight that w is a large multiple of the rows' violations.

    The cost is the squared distance from a centre, which is the last tensor.
    """

    def build() -> Smooth:
        data, meta = examples(tensors, batched), inputs_of(form.smooth.f)[0].meta
        v, w = (torch.ones(x, dtype=REAL, device=meta["device"]) for x in (meta["shape"], m))
        f = graph_of(lambda v, *data: [PROXIMAL * (v - data[-1]).square().sum() / 2], [v, *data])
        g = graph_of(lambda w, *_: [SLIGHT * w.square().sum() / 2], [w, *data])
        return Smooth(f, form.smooth.phi, g, form.smooth.eps, True, None)

    return _variant(form, "least violation", build, is_least_violation=True, convex=True)


def _variant(form: Form, key: Hashable, build: Callable[[], Smooth], **flags: bool) -> Form:
    if key not in form.variants:
        smooth = apart(build, inputs_of(form.smooth.f)[0].meta["device"])
        sparse = form.sparse and Compressed(smooth, form.sparse.layout, *form.sparse.colourings)
        fresh: dict = {"programs": {}, "layouts": {}, "variants": {}, **flags}
        form.variants[key] = replace(form, smooth=smooth, sparse=sparse, **fresh)
    return form.variants[key]
