"""The sets of a problem as an interior path sees them: bounds, fixed sums and cones.

Both seats are one vector u. All that belongs to a cone is `(batch, repeats, length)`.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ...._batch._batch import Batch
from ...._batch._term import BuiltInBlock
from ...._linalg._matrices import Side
from ...._linalg._ops import TINY, dot
from ...._linalg._slopes import Joined, Slope, Spectrum
from ....prox import Box, Free, L2Ball, NonNegative, SecondOrderCone, Semidefinite, Simplex
from .._seats import Seats
from ._cones import Ball, Cone, Matrices, SecondOrder

_CONES = {L2Ball: Ball, SecondOrderCone: SecondOrder, Semidefinite: Matrices}
#: Each sum costs a solve, and a matrix the square of its entries. There are limits on both.
_MOST_SUMS, _MOST_ENTRIES = 16, 400
#: The stiffness of an entry whose bounds are equal, relative to its scale.
_PINNED = 1e20


def has_barrier(batch: Batch) -> bool:
    blocks = [x for x in (*batch.structure.primal, *batch.structure.dual)]
    sums = 0
    for x in blocks:
        if not isinstance(x, BuiltInBlock) or type(x.term) not in (
            Free,
            NonNegative,
            Box,
            Simplex,
            *_CONES,
        ):
            return False
        if type(x.term) is Semidefinite and x.length > _MOST_ENTRIES * x.repeats:
            return False
        sums += x.repeats * (type(x.term) is Simplex)
    return sums <= _MOST_SUMS and not (batch.primal.free and batch.dual.free)


class Inside(NamedTuple):
    """A point's distances from the boundaries, and their multipliers; or a step of all those."""

    #: `(batch, 2, length)`, for the lower bounds and the upper ones; 1 and 0 where there is none.
    slack: Tensor
    price: Tensor
    S: tuple[Tensor, ...]
    Z: tuple[Tensor, ...]

    def moved(self, t: Tensor, step: "Inside") -> "Inside":
        t = t.unsqueeze(-1)
        cones = (tuple(x + t * dx for x, dx in zip(*pair)) for pair in zip(self[2:], step[2:]))
        return Inside(self.slack + t * step.slack, self.price + t * step.price, *cones)


class Layout:
    """What is the same for all samples."""

    def __init__(self, seats: Seats) -> None:
        self.cones: list[Cone] = []
        self.sums: list[slice] = []
        #: For each seat, each block with its place and any cone.
        self.blocks: list[list[tuple[BuiltInBlock, slice, Cone | None]]] = [[], []]
        start = 0
        for seat, term in zip(self.blocks, (seats.primal, seats.dual)):
            for block in term.declared:
                assert isinstance(block, BuiltInBlock)
                place, kind = slice(start, start + block.length), _CONES.get(type(block.term))
                seat.append((block, place, cone := kind and kind(place, block.repeats)))  # type: ignore[abstract]
                self.cones += [cone] if cone else []
                if type(block.term) is Simplex:
                    size = block.length // block.repeats
                    self.sums += [slice(i, i + size) for i in range(start, place.stop, size)]
                start = place.stop


class Barrier(NamedTuple):
    layout: Layout
    lower: Tensor
    upper: Tensor
    #: The radius of each ball, in each of its entries.
    heads: Tensor
    #: Like a slack: where there is a bound. And the entries that cannot move.
    bounded: Tensor
    pinned: Tensor

    @staticmethod
    def of(seats: Seats, u: Tensor) -> "Barrier":
        layout, zero = Layout(seats), 0 * u[:, :1]
        ends = zip(seats.primal.ends(), seats.dual.ends())
        lower, upper = (torch.cat([x + zero for x in pair], -1) for pair in ends)
        heads = torch.ones_like(u)
        for block, _, cone in (*layout.blocks[0], *layout.blocks[1]):
            if isinstance(cone, Ball):
                cone.own(heads).copy_(block.values(seats.primal.data)[0])
        pinned = (lower >= upper) | (heads == 0)
        bounded = torch.stack([lower, -upper], 1).isfinite() & ~pinned.unsqueeze(1)
        heads = torch.where((heads > 0) & (heads < torch.inf), heads, 1 / TINY**0.3)
        return Barrier(layout, lower, upper, heads, bounded, pinned)

    @property
    def degree(self) -> Tensor:
        return self.bounded.flatten(1).sum(-1, True) + sum(x.degree for x in self.layout.cones)

    @property
    def holds(self) -> Tensor:
        """The entries that are not free."""
        return self._with_cones(self.bounded.any(1) | self.pinned, [True] * len(self.layout.cones))

    def pool(self, x: Tensor) -> Tensor:
        """Give the entries of each cone the largest of their values."""
        own = [cone.own(x) for cone in self.layout.cones]
        return self._with_cones(x, [y.amax(-1, True).expand_as(y).flatten(1) for y in own])

    def nearest(self, x: Tensor) -> Tensor:
        """Without the parts along which no step may go, but for sums."""
        x = x.masked_fill(self.pinned, 0)
        return self._with_cones(x, [y.nearest(y.own(x)).flatten(1) for y in self.layout.cones])

    def move_inside(self, u: Tensor, wanted: Tensor, margin: Tensor) -> Tensor:
        """`u` is in the sets. The result is near `wanted`, and that far from their boundaries."""
        room = margin.minimum((self.upper - self.lower) / 2)
        x = wanted.clamp(self.lower + room, self.upper - room)
        for place in self.layout.sums:
            x[:, place] = u[:, place].mean(-1, True)
        x = self._with_cones(x, [y.inside(x, self.heads, margin) for y in self.layout.cones])
        return torch.where(self.pinned, u, x)

    def centred(self, u: Tensor, gap: Tensor) -> Inside:
        slack = torch.where(self.bounded, torch.stack([u - self.lower, self.upper - u], 1), 1.0)
        S, gap = tuple(x.point(u, self.heads) for x in self.layout.cones), gap.unsqueeze(-1)
        Z = tuple(gap * cone.power(x, -1) for cone, x in zip(self.layout.cones, S))
        return Inside(slack, gap / slack * self.bounded, S, Z)

    def gap(self, x: Inside) -> Tensor:
        pairs = (x.slack, x.price), *zip(x.S, x.Z)
        return sum(dot(a.flatten(1), b.flatten(1)) for a, b in pairs) / self.degree + TINY

    def push(self, price: Tensor, Z: Sequence[Tensor]) -> Tensor:
        """The force that such multipliers put on u."""
        forces = [cone.force(z) for cone, z in zip(self.layout.cones, Z)]
        return self._with_cones(price[:, 0] - price[:, 1], forces)

    def hessians(self, diagonal: Tensor, scale: Tensor, scalings: Sequence[Tensor]) -> list[Side]:
        """For each seat: the `diagonal`, which is pooled, plus the Hessians of the cones."""
        diagonal = torch.where(self.pinned, _PINNED * scale, diagonal)
        of_cones, sides = dict(zip(map(id, self.layout.cones), scalings)), []
        for seat in self.layout.blocks:
            parts: list[Slope] = []
            for block, place, cone in seat:
                own = diagonal[:, place]
                if cone is not None:
                    columns = (cone.own(x)[..., :1] for x in (diagonal, scale))
                    parts.append(cone.hessian(of_cones[id(cone)], *columns))
                elif block.separable:
                    parts.append(own)
                else:  # The sparse back end has room for a simplex's vector.
                    none = 0 * own.unflatten(1, (block.repeats, 1, -1))
                    parts.append(Spectrum(own * 0 + 1, own, none, none[..., 0], none[..., 0]))
            lengths = [block.length for block, *_ in seat]
            slope = Joined(parts, lengths) if parts else diagonal[:, :0]
            sides.append(Side(slope, diagonal.new_ones(len(diagonal), sum(lengths))))
        return sides

    def follow(self, x: Inside, scalings: Sequence[Tensor], du: Tensor, wanted: Inside) -> Inside:
        """The step that goes with `du`. `wanted` has the multipliers that a step of 0 would get."""
        d_slack, cones = torch.stack([du, -du], 1) * self.bounded, self.layout.cones
        dS = tuple(cone.point(du, 0 * du) for cone in cones)
        dZ = tuple(
            aim - z - cone.sandwich(w, ds)
            for cone, aim, z, w, ds in zip(cones, wanted.Z, x.Z, scalings, dS)
        )
        return Inside(d_slack, wanted.price - x.price - x.price / x.slack * d_slack, dS, dZ)

    def steepness(self, x: Inside, step: Inside) -> Tensor:
        """The inverse of the longest length that stays inside."""
        shares = torch.minimum(step.slack / x.slack, step.price / (x.price + TINY))
        most = -shares.flatten(1).amin(-1, True)
        for cone, *parts in zip(self.layout.cones, x.S, step.S, x.Z, step.Z):
            most = most.maximum(cone.steepness(*parts[:2])).maximum(cone.steepness(*parts[2:]))
        return most

    def _with_cones(self, x: Tensor, parts: Sequence[Tensor | bool]) -> Tensor:
        x = x.clone() if parts else x
        for cone, part in zip(self.layout.cones, parts):
            x[:, cone.place] = part
        return x
