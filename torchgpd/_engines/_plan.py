"""Everything about one solve that is not a tensor."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import torch
from torch import Tensor

from .._batch._batch import Batch, Structure
from .._options import Options
from .._report._progress import Progress
from .._torch import in_forward_mode, in_transform, is_exporting
from ._base import Linear, Outcome, Weights

#: On a CPU, larger parts are slower per sample: their matrices are fresh pages, not cache.
_CPU_PART = 2e8
#: The Hessian's sweep holds, for each product, copies of about eight of the intermediate results of
#: f and phi.
_BYTES_PER_SWEPT = 64
#: Each engine's vectors take this for each entry of v and w,
_BYTES_PER_UNKNOWN = {"compiled": 400, "torch": 1200}
#: and its scalars as much as this many entries.
_SCALARS = 3
#: The vectors of the whole batch take this for each entry. The parts still get this share.
_BYTES_KEPT, _LEAST_SHARE = 100, 0.2


@dataclass
class Findings:
    """What the forward pass tells the report and the backward pass."""

    #: True once it is known that no sample failed.
    clean: bool = False
    #: Whatever the engine wants to keep for `weights`, if every sample has converged.
    kept: Any = None
    #: For each part of the batch, where a kink has a weight or a multiplier that is negative.
    wrong_signs: list[Tensor] = field(default_factory=list)
    #: The `Diagnosis` of each sample, if the user is to hear of it.
    diagnoses: list[int] = field(default_factory=list)
    #: For each diagnosis, the constraints or the variables to blame.
    names: defaultdict[int, list[str]] = field(default_factory=lambda: defaultdict(list))
    #: Under `verbose`, for the part of the batch that is being solved.
    progress: Progress | None = None


@dataclass(frozen=True)
class Plan:
    structure: Structure
    batched: Sequence[bool]
    options: Options
    method: str
    engine: "Engine"
    shape: tuple[int, ...]
    history: bool = False
    #: The layer, for observers.
    owner: Callable[[], object] = lambda: None
    #: Whether this is a stage of a call, whose failures are not yet the user's to hear of.
    quiet: bool = False
    findings: Findings = field(default_factory=Findings)

    @property
    def factorizes(self) -> bool:
        return self.method != "matrix_free"

    @property
    def reads_values(self) -> bool:
        """Whether its tensors have any to read."""
        return self.structure.device.type != "meta" and not (is_exporting() or in_transform())

    @property
    def is_heard(self) -> bool:
        """Whether the user is told of failures."""
        return self.options.on_failure != "ignore" and self.reads_values

    def batch(self, tensors: Sequence[Tensor], size: int, differentiable: bool = False) -> Batch:
        return Batch.of(self.structure, tensors, self.batched, size, differentiable)

    def parts(
        self, own: Sequence[Tensor], tensors: Sequence[Tensor]
    ) -> Iterator[tuple[Batch, list[Tensor]]]:
        """The batch and `own`, detached, in equal parts whose matrices fit in memory."""
        size = own[0].shape[0]
        whole, own = self.batch([*map(_detached, tensors)], size), [*map(_detached, own)]
        if len(slices := self._slices(size)) == 1:
            yield whole, list(own)
            return
        for part in slices:
            yield whole.select(part), [x[part] for x in own]

    def in_parts(
        self,
        gradients: Callable[[Sequence[Tensor], Sequence[Tensor]], Sequence[Tensor]],
        wanted: Sequence[int],
        own: Sequence[Tensor],
        tensors: Sequence[Tensor],
    ) -> Sequence[Tensor]:
        """`gradients(own, tensors)` for the `wanted` tensors, from parts that fit in memory."""
        if len(slices := self._slices(own[0].shape[0])) == 1:
            return gradients(own, tensors)
        totals = [torch.zeros_like(tensors[slot]) for slot in wanted]
        for part in slices:
            data = [x[part] if batched else x for x, batched in zip(tensors, self.batched)]
            for slot, total, x in zip(wanted, totals, gradients([x[part] for x in own], data)):
                (total[part] if self.batched[slot] else total).add_(x)
        return totals

    def _slices(self, size: int) -> list[slice]:
        if not self.factorizes:
            return [slice(size)]
        structure, form, limit = self.structure, self.structure.form, self.options.memory_limit
        whole = size * _BYTES_KEPT * (structure.n + structure.m)
        limit = max(limit - whole, _LEAST_SHARE * limit)
        limit = min(limit, _CPU_PART) if structure.device.type == "cpu" else limit
        products = structure.n if form.sparse is None else form.sparse.products
        sweep = _BYTES_PER_SWEPT * products * form.smooth.width
        vectors = _BYTES_PER_UNKNOWN[self.engine.NAME] * (structure.n + structure.m + _SCALARS)
        each = max(sweep, form.cost.bytes) + vectors
        if (count := math.ceil(size / max(1, limit // each))) <= 1:
            return [slice(size)]
        length = math.ceil(size / count)
        return [slice(start, start + length) for start in range(0, size, length)]

    def without_failures(
        self, failed: Tensor, own: Sequence[Tensor], tensors: Sequence[Tensor]
    ) -> tuple[list[Tensor], list[Tensor]]:
        """Put a sound sample in the place of each failed one, in `own` and in the data.

        A zero cotangent is not enough to silence a sample, since zero times NaN is NaN. If none is
        sound, the data is cut from the graph by a `where`, which does stop NaN.
        """
        if self.findings.clean:
            return list(own), list(tensors)
        failed = failed[:, 0]
        everyone = torch.arange(len(failed), device=failed.device)
        index, any_sound = torch.where(failed, failed.byte().argmin(), everyone), ~failed.all()

        def mend(x: Tensor, batched: bool) -> Tensor:
            x = x.index_select(0, index) if batched else x
            return torch.where(any_sound, x, x.detach()) if x.is_floating_point() else x

        return [mend(x, True) for x in own], [mend(*pair) for pair in zip(tensors, self.batched)]

    def fold(
        self, count: int, dims: Sequence[Any], own: Sequence[Tensor], tensors: Sequence[Tensor]
    ) -> tuple["Plan", list[Tensor]]:
        """Merge a `vmap` dimension of length `count` into the batch of `own` and of the data."""

        def front(x: Tensor, dim: int | None) -> Tensor:
            return x.expand(count, *x.shape) if dim is None else x.movedim(dim, 0)

        size = front(own[0], dims[0]).shape[1]
        folded, flags = [], []
        for x, dim, batched in zip((*own, *tensors), dims, (*[True] * len(own), *self.batched)):
            if batched:
                x = front(x, dim).flatten(0, 1)
            elif dim is not None:
                x = front(x, dim).repeat_interleave(size, 0)
            folded.append(x.contiguous())
            flags.append(batched or dim is not None)
        return replace(self, batched=flags[len(own) :], shape=(count, *self.shape)), folded


def _detached(x: Tensor) -> Tensor:
    return x.detach() if x.requires_grad or in_forward_mode() else x


class Engine(Protocol):
    """A module that solves batches. Its tensors are plain, and no graph is kept."""

    NAME: str

    def modes(self) -> AbstractContextManager:
        """What its work runs in, if that leaves no graph behind."""

    def solve(
        self, plan: Plan, batch: Batch, v0: Tensor, w0: Tensor
    ) -> tuple[Outcome, list[Outcome]]:
        """The outcome, and if the plan asks for a history, that after each step."""

    def solve_linear(
        self, plan: Plan, batch: Batch, u: Tensor, residual: Tensor, b: Tensor, transposed: bool
    ) -> Linear:
        """Solve with `I - T'`, or its transpose, at the answer `u`."""

    def weights(
        self, plan: Plan, tensors: Sequence[Tensor], v: Tensor, w: Tensor, b: Tensor, ends: bool
    ) -> Weights | None:
        """A short cut to first derivatives, if the engine has one. `b` may lack w's part."""
