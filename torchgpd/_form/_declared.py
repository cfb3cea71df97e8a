"""Between the v and w that the solver works on and those that the user declared."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ._constraints import Entry


class Declared(NamedTuple):
    #: How many of the solver's variables and rows, from the first on, are the user's.
    n: int
    rows: int
    #: The constraints of a `ConvexProblem`.
    entries: Sequence[Entry] | None

    @property
    def m(self) -> int:
        """The length of the user's w, which has one entry for each eigenvalue that is bounded."""
        return self.rows if self.entries is None else sum(math.prod(x.shape) for x in self.entries)

    @property
    def has_matrices(self) -> bool:
        return any(entry.spectral for entry in self.entries or ())

    def v(self, v: Tensor) -> Tensor:
        return v if v.shape[-1] == self.n else v[..., : self.n]

    def w(self, w: Tensor) -> Tensor:
        """The largest eigenvalue of a matrix of multipliers goes with the one nearest its bound."""
        w = w if w.shape[-1] == self.rows else w[..., : self.rows]
        if not (self.entries and self.has_matrices):
            return w
        parts = list(w.split([entry.rows for entry in self.entries], -1))
        for i, entry in enumerate(self.entries):
            if entry.spectral:
                values = torch.linalg.eigvalsh(parts[i].unflatten(-1, (-1, *entry.shape[-1:] * 2)))
                parts[i] = (
                    (values.flip(-1) if entry.sign == ">=" else values).clamp(min=0).flatten(-2)
                )
        return torch.cat(parts, -1)

    def rows_from(self, w: Tensor) -> Tensor:
        """A start for the solver. Eigenvalues do not give back their matrix, which starts at 0."""
        if not (self.entries and self.has_matrices):
            return w
        parts = w.split([math.prod(entry.shape) for entry in self.entries], -1)
        return torch.cat(
            [x.new_zeros(len(x), e.rows) if e.spectral else x for e, x in zip(self.entries, parts)],
            -1,
        )

    def by_name(self, w: Tensor) -> dict[str | int, Tensor]:
        """The slices of the user's w."""
        entries = self.entries or ()
        parts = w.split([math.prod(entry.shape) for entry in entries], -1) if entries else ()
        return {e.name: x.reshape(w.shape[:-1] + e.shape) for e, x in zip(entries, parts)}
