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
    #: How many of those variables are minimised. In a game, the others are the maximiser's.
    minimized: int
    #: The comparisons of a problem that is written as on paper, and which of them became bounds.
    entries: Sequence[Entry] | None
    are_bounds: Sequence[bool]

    @property
    def m(self) -> int:
        """The count of the user's multipliers, with one for each eigenvalue that is bounded."""
        return self.rows if self.entries is None else sum(math.prod(x.shape) for x in self.entries)

    @property
    def is_game(self) -> bool:
        return self.minimized < self.n

    @property
    def has_matrices(self) -> bool:
        return any(entry.spectral for entry in self.entries or ())

    @property
    def kept(self) -> list[Entry]:
        """The comparisons that are rows."""
        return [x for x, is_bound in zip(self.entries or (), self.are_bounds) if not is_bound]

    def v(self, v: Tensor) -> Tensor:
        return v if v.shape[-1] == self.n else v[..., : self.n]

    def w(self, w: Tensor, of_bounds: Tensor | None = None) -> Tensor:
        """The user's multipliers, from the solver's and from those of any bounds.

        The largest eigenvalue of a matrix of multipliers goes with the one nearest its bound.
        """
        w = w if w.shape[-1] == self.rows else w[..., : self.rows]
        if not self.entries or not (self.has_matrices or of_bounds is not None):
            return w
        parts, starts = [], [0, 0]
        for entry, is_bound in zip(self.entries, self.are_bounds):
            source = of_bounds if is_bound else w
            assert source is not None
            x = source.narrow(-1, starts[is_bound], entry.rows)
            starts[is_bound] += entry.rows
            if entry.spectral:
                x = torch.linalg.eigvalsh(x.unflatten(-1, (-1, entry.side, entry.side)))
                x = x.unflatten(-1, (-1, entry.spectral)).sum(-1)
                x = (x.flip(-1) if entry.sign == ">=" else x).clamp(min=0).flatten(-2)
            parts.append(x)
        return torch.cat(parts, -1)

    def pair(self, variables: Tensor, multipliers: Tensor) -> tuple[Tensor, Tensor]:
        """What the user calls v and w."""
        if not self.is_game:
            return variables, multipliers
        return variables[..., : self.minimized], variables[..., self.minimized :]

    def rows_from(self, w: Tensor) -> Tensor:
        """A start for the solver. Eigenvalues do not give back their matrix, which starts at 0."""
        if not self.entries or not (self.has_matrices or any(self.are_bounds)):
            return w
        parts = w.split([math.prod(entry.shape) for entry in self.entries], -1)
        rows = [
            x.new_zeros(len(x), entry.rows) if entry.spectral else x
            for entry, is_bound, x in zip(self.entries, self.are_bounds, parts)
            if not is_bound
        ]
        return torch.cat([w[:, :0], *rows], -1)

    def by_name(self, w: Tensor) -> dict[str | int, Tensor]:
        """The slices of the user's multipliers."""
        entries = self.entries or ()
        parts = w.split([math.prod(entry.shape) for entry in entries], -1) if entries else ()
        return {e.name: x.reshape(w.shape[:-1] + e.shape) for e, x in zip(entries, parts)}
