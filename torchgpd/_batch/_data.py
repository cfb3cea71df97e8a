"""The tensors of a batch, and functions of one sample run over them."""

from collections.abc import Callable, Collection, Hashable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from .._graph._arguments import examples
from .._graph._program import Program, Programs, trace
from .._graph._record import Unrecordable, apart
from .._modes import differentiating

#: `function(tensors, *moving)`, for one sample.
SampleFunction = Callable[..., Sequence[Tensor]]
_ALL = range(2**31)


@dataclass(frozen=True)
class Derived:
    """A setting that is one of the results of a function of the data."""

    name: str
    index: int
    function: SampleFunction = field(compare=False)


@dataclass(frozen=True)
class Number:
    value: float


#: An integer is the slot of a tensor.
Setting = int | Derived | Number


@dataclass(frozen=True)
class Data:
    """A shared tensor has no batch dimension, and is never repeated."""

    tensors: Sequence[Tensor]
    batched: tuple[bool, ...]
    #: A column of zeros, one for each sample.
    like: Tensor
    #: None runs every function eagerly.
    programs: Programs | None
    #: Whether autograd follows the work.
    differentiable: bool
    #: For each function that has run, its program and what that prepared from these tensors.
    prepared: dict[Hashable, tuple[Program, Any]] = field(default_factory=dict)

    def select(self, index: Tensor | slice) -> "Data":
        def take(tensors: Sequence[Tensor], batched: Sequence[bool]) -> list[Tensor]:
            return [x[index] if flag else x for x, flag in zip(tensors, batched)]

        prepared = {name: (p, take(x, p.batched)) for name, (p, x) in self.prepared.items()}
        tensors = take(self.tensors, self.batched)
        return Data(
            tensors, self.batched, self.like[index], self.programs, self.differentiable, prepared
        )

    def map(
        self, name: Hashable, function: SampleFunction, *moving: Tensor, share: Collection[int] = ()
    ) -> Sequence[Tensor]:
        """Evaluate `function` per sample. `name` stands for it and for the shapes of `moving`.

        An output listed in `share` has a batch dimension of 1 if it is the same for all samples.
        """
        if name not in self.prepared:
            if (program := self.program(name, function, moving, share)) is None:
                return self._eagerly(function, moving)
            with torch.enable_grad() if self.differentiable else nullcontext():
                self.prepared[name] = program, program.prepare(*self.tensors, self.like)
        program, carried = self.prepared[name]
        return program.run(*moving, *carried)

    def setting(self, setting: Setting) -> Tensor:
        """Its entries, in a row for each sample or in one for all."""
        if isinstance(setting, Number):
            return self.like.new_full((1, 1), setting.value)
        if isinstance(setting, Derived):
            return self.map(setting.name, setting.function, share=_ALL)[setting.index]
        x = self.tensors[setting]
        return x.reshape(x.shape[0] if self.batched[setting] else 1, -1)

    def is_constant(self, name: Hashable) -> bool:
        """Whether a function that has run is known not to depend on its moving arguments."""
        program = self.programs and self.programs.get((name, self.batched))
        return isinstance(program, Program) and all(program.constant)

    def program(
        self,
        name: Hashable,
        function: SampleFunction,
        moving: Sequence[Tensor],
        share: Collection[int],
    ) -> Program | None:
        if self.programs is None:
            return None
        count = len(moving)

        def build() -> Program | None:
            inputs = examples([*moving, *self.tensors], [*[True] * count, *self.batched])
            try:
                graph = trace(lambda *x: function(x[count:], *x[:count]), inputs)
            except (Unrecordable, RuntimeError):  # A real fault will raise again, eagerly.
                return None
            return Program(graph, count, self.batched, share)

        if (name, self.batched) not in self.programs:
            self.programs[name, self.batched] = apart(
                build, self.like.device, "recording derivatives"
            )
        return self.programs[name, self.batched]

    def _eagerly(self, function: SampleFunction, moving: Sequence[Tensor]) -> Sequence[Tensor]:
        dims = [0 if batched else None for batched in self.batched]
        with differentiating(self.like, *self.tensors, *moving) as (like, *inputs):
            mapped = torch.vmap(lambda _, *x: tuple(function(*x)), (0, dims, *[0] * len(moving)))
            return mapped(like, inputs[: len(dims)], *inputs[len(dims) :])
