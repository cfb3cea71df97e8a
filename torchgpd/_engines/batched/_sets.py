"""What a path asks of a set, and the answers of those with flat faces: bounds and simplices.

Each holds a slack S and a multiplier Z, whose product is its gap.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._linalg._ops import TINY
from ._ops import HELD, but, total
from ._prox import Axis, Block


class Move(NamedTuple):
    """A step of S and of Z, in the space to which both are scaled."""

    dS: Tensor
    dZ: Tensor
    #: The step of S that `finish` needs.
    unscaled: Tensor | None = None


class Scaled(ABC):
    """A set's share in the algebra of one step. What it gives lies in its own place."""

    #: Of the barrier.
    hessian: Tensor | None = None
    axis: Axis = ()
    #: The part of the subgradient that no aim changes.
    pull: Tensor | None = None

    @abstractmethod
    def aim(self, target: Tensor, predicted: Move, weight: Tensor) -> Any:
        """The scaled Z that a step of zero needs for gaps of `target`.

        It allows for the product of the `predicted` steps, with that weight.
        """

    @abstractmethod
    def push(self, wanted: Any) -> Tensor | None:
        """What such a Z adds to the right side."""

    @abstractmethod
    def follow(self, x: Tensor, wanted: Any, change: Tensor) -> Move:
        """What goes with the solution `x`, if Z aims at `wanted` plus `1 + change` times itself."""

    @abstractmethod
    def falls(self, move: Move) -> Sequence[Tensor]:
        """The rates at which S and Z leave the set. The largest is 1 over the longest length."""

    def finish(self, move: Move, dZ: Tensor | None) -> tuple[Tensor, Tensor]:
        """The steps of S and Z. `dZ` is what the linear system says of the second."""
        return move.dS, move.dZ

    def slope(self, move: Move, sign: Tensor) -> Tensor | float:
        """That of `Cone.logs` along the step."""
        return 0.0

    def metric(self, unpooled: Tensor) -> Tensor | None:
        """Its own, in its basis, if the largest of its entries will not do."""
        return None


class Cone(ABC):
    place: slice
    #: Of its barrier.
    degree: Tensor | int = 0

    @abstractmethod
    def unit(self, like: Tensor) -> tuple[Tensor, Tensor]:
        """Some S and Z inside, for samples that are on no path."""

    @abstractmethod
    def inside(self, u: Tensor, margin: Tensor) -> Tensor | None:
        """Its part of `u`, that far from the boundary."""

    @abstractmethod
    def centred(self, u: Tensor, gap: Tensor) -> tuple[Tensor, Tensor]:
        """S at `u`, and Z on the central path."""

    @abstractmethod
    def subgradient(self, Z: Tensor) -> Tensor: ...

    @abstractmethod
    def scaled(self, S: Tensor, Z: Tensor) -> Scaled: ...

    def logs(self, S: Tensor, Z: Tensor, sign: Tensor) -> Tensor | float:
        """Minus the barrier, of S where the unknowns are minimised, and else of Z."""
        return 0.0

    def cost(self, S: Tensor, Z: Tensor, sign: Tensor) -> Tensor | float:
        """A norm of v costs its weight times its head, and a set of w its support function."""
        return 0.0


class Bounds(Cone):
    """S and Z have a row for each side that any unknown has. With no bound, S is 1 and Z is 0."""

    def __init__(self, lower: Tensor, upper: Tensor, pinned: Tensor, sides: list[bool]) -> None:
        self.place, self.lower, self.upper = slice(0, lower.shape[-1]), lower, upper
        ends = torch.broadcast_tensors(lower, -upper)
        ends = torch.cat([x for x, present in zip(ends, sides) if present], 1)
        self.bounded = but(ends > -math.inf, pinned)
        self.present, self.ends = self.bounded.to(ends.dtype), ends.where(self.bounded, 0.0)
        rows = zip((1, -1), sides)
        inwards = [torch.full_like(lower[:1, :, :1], x) for x, present in rows if present]
        #: How S moves with u.
        self.inwards = self.present * torch.cat(inwards, 1)
        self.outwards, self.absent = -self.inwards, 1 - self.present
        self.degree = total(self.present)

    def merged(self, x: Tensor) -> Tensor:
        return x if x.shape[1] == 1 else x.sum(1, True)

    def unit(self, like: Tensor) -> tuple[Tensor, Tensor]:
        return like + torch.ones_like(self.present), like + self.present

    def inside(self, u: Tensor, margin: Tensor) -> Tensor:
        margin = margin.minimum((self.upper - self.lower) / 2)
        return u.maximum(self.lower + margin).minimum(self.upper - margin)

    def centred(self, u: Tensor, gap: Tensor) -> tuple[Tensor, Tensor]:
        S = torch.addcmul(self.absent - self.ends, self.inwards, u).clamp(min=TINY)
        return S, self.present * gap / S

    def subgradient(self, Z: Tensor) -> Tensor:
        return self.merged(self.outwards * Z)

    def scaled(self, S: Tensor, Z: Tensor) -> Scaled:
        return _ScaledBounds(self, S, Z)

    def logs(self, S: Tensor, Z: Tensor, sign: Tensor) -> Tensor:
        return total(torch.xlogy(self.present, S.where(sign > 0, Z)))

    def cost(self, S: Tensor, Z: Tensor, sign: Tensor) -> Tensor:
        return total(self.ends * sign.clamp(max=0) * Z)


class _ScaledBounds(Scaled):
    """Bounds need no scaling."""

    def __init__(self, bounds: Bounds, S: Tensor, Z: Tensor) -> None:
        self.bounds, self.S, self.Z, self.ratio = bounds, S, Z, Z / S
        self.hessian, self._against = bounds.merged(self.ratio), (-S, -TINY - Z)

    def aim(self, target: Tensor, predicted: Move, weight: Tensor) -> Tensor:
        product = predicted.dS * predicted.dZ
        return torch.addcmul(target * self.bounds.present, weight, product, value=-1) / self.S

    def push(self, wanted: Tensor) -> Tensor:
        return self.bounds.merged(self.bounds.inwards * wanted)

    def follow(self, x: Tensor, wanted: Tensor | None, change: Tensor) -> Move:
        size = self.S.shape[-1]
        dS = self.bounds.inwards * (x if x.shape[-1] == size else x[..., :size])
        dZ = change * self.Z if wanted is None else torch.addcmul(wanted, change, self.Z)
        return Move(dS, torch.addcmul(dZ, self.ratio, dS, value=-1))

    def falls(self, move: Move) -> Sequence[Tensor]:
        return move.dS / self._against[0], move.dZ / self._against[1]

    def slope(self, move: Move, sign: Tensor) -> Tensor:
        of_s, of_z = self.falls(move)
        return -total(of_s.where(sign > 0, of_z))


class Simplex(Block, Cone):
    """Its lower bounds are among the others. Z is the multiplier of its sum, and S is zero."""

    def __init__(self, *args: Any) -> None:
        super().__init__(*args)
        self.is_pooled, self.is_dense, self.setting = False, False, self.values[0]
        #: Where the multipliers of its sums lie in the linear system.
        self.helpers = slice(0)

    def ends(self) -> Sequence[Tensor | float | None]:
        upper = torch.full_like(self.setting, math.inf).where(self.setting != 0, 0.0)
        return 0.0, upper.expand(-1, self.count, self.length).reshape(upper.shape[0], 1, -1)

    def prox(self, a: Tensor, m: Tensor) -> Tensor:
        return self._declared.term._map(a, m.reciprocal(), self.setting)  # type: ignore[union-attr]

    def linearize(self, a: Tensor, m: Tensor) -> tuple[Tensor, Tensor, Axis]:
        point = self.prox(a, m)
        return point, torch.zeros_like(m).where(point > 0, HELD), ()

    def sums(self, x: Tensor) -> Tensor:
        """Of each row of `x`, over each group."""
        return x[..., self.place].unflatten(-1, (self.count, self.length)).sum(-1)

    def unit(self, like: Tensor) -> tuple[Tensor, Tensor]:
        return (like.expand(-1, self.count, 1),) * 2

    def inside(self, u: Tensor, margin: Tensor) -> Tensor:
        x = self.own(u).minimum(self.setting)
        return x * (self.setting / x.sum(-1, True).clamp(min=TINY))

    def centred(self, u: Tensor, gap: Tensor) -> tuple[Tensor, Tensor]:
        return self.unit(torch.zeros_like(gap))

    def subgradient(self, Z: Tensor) -> Tensor:
        return Z.expand(-1, -1, self.length)

    def scaled(self, S: Tensor, Z: Tensor) -> Scaled:
        return _ScaledSum(self, S, Z)

    def cost(self, S: Tensor, Z: Tensor, sign: Tensor) -> Tensor | float:
        return total(self.setting * Z) if self.sign < 0 else 0.0


class _ScaledSum(Scaled):
    def __init__(self, simplex: Simplex, S: Tensor, Z: Tensor) -> None:
        self.helpers, self.S, self.pull = simplex.helpers, S, simplex.subgradient(Z)

    def aim(self, target: Tensor, predicted: Move, weight: Tensor) -> None:
        return None

    def push(self, wanted: None) -> None:
        return None

    def follow(self, x: Tensor, wanted: None, change: Tensor) -> Move:
        return Move(self.S, x[..., self.helpers].mT)

    def falls(self, move: Move) -> Sequence[Tensor]:
        return ()
