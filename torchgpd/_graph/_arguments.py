"""The flat list of every tensor that one solve depends on."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from .._devices import copied, has_float64
from .._torch import first_values, is_exporting, is_faking, version_of
from ._nodes import REAL
from ._respell import is_sparse

StandIns = Sequence[tuple[str, Callable[..., object]]]


class Arguments:
    """Its tensors are on one device, and the real ones have one dtype."""

    def __init__(
        self,
        dtype: torch.dtype,
        given: torch.dtype,
        home: torch.device,
        device: torch.device,
        stand_ins: StandIns = (),
    ) -> None:
        #: The device that the data has left for the host, if it has.
        self.left = None if home == device else home
        #: Whether a function was seen to need that device, or may do so unseen.
        self.tied = False
        #: The dtype of the data as it came.
        self.given = given
        #: Functions to call in the place of the user's, each once, with their roles.
        self.stand_ins = list(stand_ins)
        #: Whether a compiler is tracing, which cannot hold the constants of a ready program.
        self.traced = bool(stand_ins) or (is_faking() and not is_exporting())
        self.dtype, self.device, self.grad = dtype, device, torch.is_grad_enabled()
        self.tensors: list[Tensor] = []
        self.batched: list[bool] = []
        #: The slots of the batched inputs.
        self.slots: dict[str, int] = {}
        #: The tensors that fill the shared slots, as they came.
        self.origins: dict[int, Tensor] = {}
        #: The params, and the inputs that have no batch.
        self.shared: dict[str, Tensor] = {}
        #: The captured tensors as they came, which have a say in the dtype and the device.
        self.sources: list[Tensor] = []
        #: If it is a list, each call on shared tensors alone, with its arguments and its result.
        #: One that could not safely be repeated sets it to None.
        self.work: list[tuple[Any, Any, Any]] | None = None
        #: Keyed by `id`. They hold their tensors, so that no `id` is used twice.
        self.derived: dict[int, Tensor] = {}
        self._lifted: dict[int, tuple[Tensor, int, int]] = {}

    def name(self, tensors: Mapping[str, Tensor], batched: bool) -> None:
        for name, x in tensors.items():
            if batched:
                self.slots[name] = self.append(self.cast(x), True)
            else:
                x = self.shared[name] = x if is_sparse(x) else self.cast(x)
                self.derived[id(x)] = x

    def sample(self, name: str) -> Tensor:
        """A batch of one that may be written to: the input's first sample, if that has values."""
        x = self.tensors[self.slots[name]]
        first = None if self.traced else first_values(x, True)
        return made_up((1, *x.shape[1:]), x) if first is None else tamed(first)

    def cast(self, x: Tensor, device: torch.device | None = None) -> Tensor:
        """In the common dtype, on the common device unless it is given another that has that."""
        dtype = self.dtype if x.is_floating_point() else x.dtype
        device = device if device is not None and has_float64(device) else self.device
        if x.dtype == dtype and x.device == device and not x.is_inference():
            return x
        with torch.set_grad_enabled(self.grad):
            return copied(x, device, dtype)

    def tie(self) -> None:
        if self.left is not None:
            self.tied, self.work = True, None

    def append(self, x: Tensor, batched: bool) -> int:
        self.tensors.append(x)
        self.batched.append(batched)
        return len(self.tensors) - 1

    def note_source(self, x: Tensor) -> None:
        if id(x) not in self.derived:
            self.sources.append(x)

    def lift(self, x: Tensor) -> int:
        """The slot of a tensor that all samples share."""
        if id(x) not in self._lifted:
            self._lifted[id(x)] = x, self.share(x), version_of(x)
        return self._lifted[id(x)][1]

    def share(self, x: Tensor) -> int:
        """The same, but always a new one."""
        self.note_source(x)
        self.origins[slot := self.append(self.cast(x), False)] = x
        return slot

    def number(self, value: float) -> int:
        return self.append(torch.full((), value, dtype=REAL, device=self.device), False)

    def before_write(self) -> None:
        """Keep the present values of the shared tensors, since one may be about to change."""
        with torch.set_grad_enabled(self.grad):
            for _, slot, _ in self._lifted.values():
                self.tensors[slot] = self.tensors[slot].clone()
        self._lifted.clear()

    def is_intact(self) -> bool:
        return all(version_of(x) == version for x, _, version in self._lifted.values())


def examples(tensors: Sequence[Tensor], batched: Sequence[bool]) -> list[Tensor]:
    """Plain tensors of the first sample to record with. Call it through `apart`."""
    found = []
    for x, has_batch in zip(tensors, batched):
        if (plain := first_values(x, has_batch)) is None:
            plain = made_up([int(size) for size in x.shape[has_batch:]], x)
        elif has_batch:
            plain = plain[0]
        found.append(
            tamed(plain) if has_batch else plain.clone() if plain.is_inference() else plain
        )
    return [x.contiguous() for x in found]


def made_up(shape: Sequence[int], like: Tensor) -> Tensor:
    """For where there are no values. Zero is an index into anything."""
    return torch.full(shape, int(like.is_floating_point()), dtype=like.dtype, device=like.device)


def tamed(sample: Tensor) -> Tensor:
    """A copy in which no broken entry can raise for the whole batch."""
    return sample.nan_to_num(1, 1, 1) if sample.is_floating_point() else sample.clone()
