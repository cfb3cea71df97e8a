"""The two ends of a call: from the user's tensors to the inputs, and from the solution back."""

from collections.abc import Mapping, Sequence
from typing import Literal, NamedTuple

import cvxpy as cp
import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad


class Feed(NamedTuple):
    """One input of the translated problem, as a part of the tensor at `position`."""

    position: int
    #: "above" is the imaginary part above the diagonal, which is all that a Hermitian matrix has.
    part: Literal["whole", "log", "real", "imag", "above"]

    def __call__(self, params: Sequence[Tensor]) -> Tensor:
        x = params[self.position]
        if self.part in ("whole", "log"):
            return x if self.part == "whole" else x.log()
        if self.part == "real":
            return x.real
        x = x.imag if x.is_complex() else 0 * x
        if self.part == "imag":
            return x
        rows, columns = torch.triu_indices(x.shape[-2], x.shape[-1], 1, device=x.device)
        return x[..., rows, columns]


class Reading(NamedTuple):
    """A real array whose entries are multiples of those of a variable, or of a multiplier."""

    #: The position of the variable, or the name of the constraint.
    source: int | str
    shape: tuple[int, ...]
    #: Which entry of the flattened source each one is, or -1 for a zero. None if all are in order.
    places: np.ndarray | None = None
    weights: np.ndarray | float = 1.0

    def __call__(
        self, values: Sequence[Tensor], multipliers: Mapping, batch: tuple[int, ...]
    ) -> Tensor:
        x = values[self.source] if isinstance(self.source, int) else multipliers[self.source]
        if self.places is None:
            return x if x.shape == batch + self.shape else x.reshape(batch + self.shape)
        flat = pad(x.flatten(len(batch)) if x.ndim > len(batch) else x[..., None], (0, 1))
        return flat[..., torch.as_tensor(self.places, device=x.device)] * x.new_tensor(self.weights)


class Result(NamedTuple):
    """One tensor of the returned tuple."""

    real: Reading | None
    imag: Reading | None = None
    #: Whether it was solved for in logarithms.
    is_log: bool = False

    @property
    def reads_multipliers(self) -> bool:
        return any(x is not None and isinstance(x.source, str) for x in (self.real, self.imag))

    def __call__(
        self, values: Sequence[Tensor], multipliers: Mapping, batch: tuple[int, ...]
    ) -> Tensor:
        real = None if self.real is None else self.real(values, multipliers, batch)
        if self.imag is None:
            assert real is not None
            return real.exp() if self.is_log else real
        imag = self.imag(values, multipliers, batch)
        return torch.complex(0 * imag if real is None else real, imag)


def places_of(variable: cp.Variable) -> np.ndarray | None:
    """For one with symmetry or zeros, which of its free entries each entry is, or -1."""
    attributes, shape = variable.attributes, variable.shape
    if any(attributes[name] for name in ("symmetric", "PSD", "NSD")):
        return triangle(shape)
    if not attributes["diag"] and variable.sparse_idx is None:
        return None
    free = np.diag_indices(shape[0]) if attributes["diag"] else variable.sparse_idx
    places = np.full(shape, -1)
    places[free] = np.arange(len(free[0]))
    return places


def triangle(shape: tuple[int, ...], offset: int = 0) -> np.ndarray:
    """The numbers of the upper triangles' entries, row by row, and mirrored."""
    places, (rows, columns) = np.full(shape, -1), np.triu_indices(shape[-1], offset)
    numbers = np.arange(places[..., rows, columns].size).reshape(*shape[:-2], len(rows))
    places[..., rows, columns] = places[..., columns, rows] = numbers
    return places
