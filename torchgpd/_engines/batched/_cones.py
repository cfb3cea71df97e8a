"""Second-order cones, balls and norms, under the scaling of Nesterov and Todd (1997).

The scaling maps S and Z to one point, `scaled`. A ball is a second-order cone whose S has a fixed
head, and a norm one whose Z has. The Hessian of each has one eigenvalue `across` an axis. A ball's
is `stiff` along the axis and a norm's `soft`. A cone's is stiff along `(-1, axis)` and soft along
`(1, axis)`.
"""

import math
from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._linalg._ops import TINY, dot
from ..._settings import FLATTEST
from ._ops import HELD, norm, total
from ._prox import Axis, Basis, Block
from ._sets import Cone, Move, Scaled

_HALF = math.sqrt(0.5)


def _apart(x: Tensor) -> Sequence[Tensor]:
    """The head and the tail."""
    return x.split_with_sizes((1, x.shape[-1] - 1), -1)


def _root_of_determinant(x: Tensor) -> Tensor:
    head, tail = _apart(x)
    size = norm(tail)
    return ((head - size).maximum(FLATTEST * head) * (head + size)).sqrt()


def _reflected(normals: Sequence[Tensor], x: Tensor) -> Tensor:
    x = x.unflatten(-1, normals[0].shape[2:])
    for normal in normals:
        x = torch.addcmul(x, dot(x, normal), normal, value=-2)
    return x.flatten(2)


class SecondOrder(Block, Cone):
    #: How many entries its cone has before its unknowns.
    head = 0

    def __init__(self, declared: Any, data: Any, *args: Any) -> None:
        super().__init__(declared, data, *args)
        self.degree, entries = self.count, self.length + self.head
        #: The first axis, and the signs of the determinant's terms.
        self.first = pad(data.like.new_ones(1, 1, 1), (0, entries - 1))
        self.mirror = 2 * self.first - 1

    def prox(self, a: Tensor, m: Tensor) -> Tensor:
        return self._shortened(a, m)[0]

    def linearize(self, a: Tensor, m: Tensor) -> tuple[Tensor, Tensor, Axis]:
        point, axis, cut, kept = self._shortened(a, m)
        is_cut, is_kept, zero = cut > 0, kept > 0, torch.zeros_like(cut)
        stiff, soft = zero.masked_fill(is_cut, HELD), zero.masked_fill(is_cut > is_kept, HELD)
        across = (m[..., :1] * cut.relu() / kept.where(is_kept, 1.0)).where(is_kept, soft)
        return point, self.diagonal(across, stiff, soft), (axis,)

    def _shortened(self, a: Tensor, m: Tensor) -> Sequence[Tensor]:
        """The point, which is `a` shortened along an axis. Also what is cut off, and kept."""
        head, tail = _apart(a)
        size = norm(tail)
        axis, cut, kept = tail / (size + TINY), (size - head) / 2, (size + head) / 2
        return (pad(axis, (1, 0), value=1.0) * kept.relu()).where(cut > 0, a), axis, cut, kept

    def diagonal(self, across: Tensor, stiff: Tensor, soft: Tensor) -> Tensor:
        parts = [stiff, soft, across.expand(-1, -1, max(self.length - 2, 0))]
        return torch.cat(parts[: self.length], -1)

    def any_axis(self, like: Tensor) -> Axis:
        return (torch.zeros_like(self.own(like)[..., 1 - self.head :]),)

    def basis(self, axis: Axis, proximal: Tensor | None) -> Basis | None:
        """Reflections take the axes to the first entries."""
        if self.length == 1:
            return None
        normals = [(x / norm(x)).unsqueeze(1) for x in self._normals(axis[0])]
        return Basis(partial(_reflected, normals), partial(_reflected, normals[::-1]))

    def _normals(self, axis: Tensor) -> list[Tensor]:
        to_head = pad(axis, (1, 0), value=-1 - 1 / _HALF)
        return [to_head, pad(self._normal(axis), (1, 0))]

    def _normal(self, axis: Tensor) -> Tensor:
        return axis + self.first[..., :-1].copysign(axis.detach())

    def unit(self, like: Tensor) -> tuple[Tensor, Tensor]:
        return ((like + self.first).expand(-1, self.count, -1),) * 2

    def inside(self, u: Tensor, margin: Tensor) -> Tensor | None:
        return torch.addcmul(self.own(u), self.own(margin), self.first)

    def centred(self, u: Tensor, gap: Tensor) -> tuple[Tensor, Tensor]:
        return self._centred(self.own(u), gap)

    def _centred(self, S: Tensor, gap: Tensor) -> tuple[Tensor, Tensor]:
        root = _root_of_determinant(S).clamp(min=TINY**0.5)
        return S, gap / root.square() * (self.mirror * S)

    def subgradient(self, Z: Tensor) -> Tensor:
        return -Z

    def scaled(self, S: Tensor, Z: Tensor) -> Scaled:
        return _Scaled(self, S, Z)

    def logs(self, S: Tensor, Z: Tensor, sign: Tensor) -> Tensor:
        return total(_root_of_determinant(S if self.sign > 0 else Z).log())


class _Headed(SecondOrder):
    """With a setting of zero or infinity it is nothing, or has been made a pair of equal bounds."""

    head = 1
    #: The setting that holds the unknowns at zero.
    pinning: float

    def __init__(self, *args: Any) -> None:
        super().__init__(*args)
        self.given = self.values[0].reshape(self.values[0].shape[0], -1, 1)
        if 1 < self.given.shape[1] < self.count:  # Repeats share the weights of their groups.
            self.given = self.given.repeat(1, self.count // self.given.shape[1], 1)
        is_live = (self.given > 0) & (self.given < math.inf)
        self.live, self.setting = is_live.to(self.given.dtype), self.given.where(is_live, 1.0)
        self.is_pinned = self.given == self.pinning
        self.still = torch.zeros_like(self.given).masked_fill(self.is_pinned, HELD)

    def _length(self, declared: Any) -> int:
        return getattr(declared.term, "size", super()._length(declared))

    def _shortened(self, a: Tensor, m: Tensor) -> Sequence[Tensor]:
        size = norm(a)
        axis, (cut, kept) = a / (size + TINY), self._cut(size, m)
        return (axis * kept.relu()).where(cut > 0, a), axis, cut, kept

    def _cut(self, size: Tensor, m: Tensor) -> tuple[Tensor, Tensor]:
        raise NotImplementedError

    def _normals(self, axis: Tensor) -> list[Tensor]:
        return [self._normal(axis)]

    def _along(self, first: Tensor, across: Tensor) -> Tensor:
        return first if self.length == 1 else first.where(self.first[..., :-1] > 0, across)

    def subgradient(self, Z: Tensor) -> Tensor:
        return -Z[..., 1:]


class Ball(_Headed):
    pinning = 0

    def _cut(self, size: Tensor, m: Tensor) -> tuple[Tensor, Tensor]:
        radius = self.given.clamp(max=HELD)
        return size - radius + self.still, radius

    def diagonal(self, across: Tensor, stiff: Tensor, soft: Tensor) -> Tensor:
        return self._along(stiff, across)

    def inside(self, u: Tensor, margin: Tensor) -> Tensor:
        x, radius = self.own(u), self.given.clamp(max=HELD)
        room = (radius - self.own(margin)).maximum(radius / 2)
        return x * (room / norm(x).maximum(room + TINY))

    def centred(self, u: Tensor, gap: Tensor) -> tuple[Tensor, Tensor]:
        S = torch.addcmul(pad(self.own(u) * self.live, (1, 0)), self.setting, self.first)
        return self._centred(S, gap)

    def scaled(self, S: Tensor, Z: Tensor) -> Scaled:
        return _ScaledBall(self, S, Z)

    def cost(self, S: Tensor, Z: Tensor, sign: Tensor) -> Tensor | float:
        return total(self.setting * Z[..., :1]) if self.sign < 0 else 0.0


class Norm(_Headed):
    pinning = math.inf

    def _cut(self, size: Tensor, m: Tensor) -> tuple[Tensor, Tensor]:
        cut = self.given.clamp(max=HELD) / m[..., :1]
        return cut, size - cut

    def diagonal(self, across: Tensor, stiff: Tensor, soft: Tensor) -> Tensor:
        return self._along(soft, across)

    def inside(self, u: Tensor, margin: Tensor) -> None:
        return None

    def centred(self, u: Tensor, gap: Tensor) -> tuple[Tensor, Tensor]:
        tail, half = self.own(u) * self.live, gap / self.setting / 2
        head = half + torch.addcmul(dot(tail, tail), half, half).sqrt()
        S = torch.cat([head, tail], -1)
        return S, self.setting / head * (self.mirror * S)

    def scaled(self, S: Tensor, Z: Tensor) -> Scaled:
        return _ScaledNorm(self, S, Z)

    def cost(self, S: Tensor, Z: Tensor, sign: Tensor) -> Tensor | float:
        return total(self.setting * S[..., :1]) if self.sign > 0 else 0.0


class _Scaled(Scaled):
    """The scaling is `factor` times the hyperbolic rotation that takes `w` to the first axis."""

    def __init__(self, cone: Any, S: Tensor, Z: Tensor) -> None:
        self.cone, self.S, self.Z = cone, S, Z
        of_s, of_z = _root_of_determinant(torch.stack([S, Z])).unbind()
        s, z, self.factor = S / of_s, Z / of_z, (of_z / of_s).sqrt()
        self.root = of_s * self.factor
        double = (2 + 2 * dot(s, z)).clamp(min=4).sqrt()
        self.tail = (s - z)[..., 1:] / double
        size = norm(self.tail)
        self.head, self.axis = (size.square() + 1).sqrt(), (self.tail / (size + TINY),)
        self._normal = torch.cat([-1 - self.head, self.tail], -1) * (1 + self.head).rsqrt()
        # Rescaling S would lose digits to cancellation.
        gamma, s0, z0 = double / 2, s[..., :1], z[..., :1]
        mixed = torch.addcmul((gamma + z0) * s, gamma + s0, z) / (s0 + z0 + double)
        self.unit = gamma.where(cone.first > 0, mixed)
        self.scaled, self._dual = self.root * self.unit, cone.mirror * self.unit
        across, ratio = self.factor.square(), self._ratio(size)
        self.hessian = cone.diagonal(across, across * ratio, across / ratio)

    def _ratio(self, size: Tensor) -> Tensor:
        return (self.head + size).square()

    def _rescale(self, x: Tensor) -> Tensor:
        """A step of S to the scaled space, or a scaled vector back to that of Z."""
        rotated = dot(self._normal, x) * self._normal
        return self.factor * torch.addcmul(rotated, self.cone.mirror, x, value=-1)

    def aim(self, target: Tensor, predicted: Move, weight: Tensor) -> Tensor:
        a, c, first = weight * predicted.dS, predicted.dZ, self.cone.first > 0
        product = dot(a, c).where(first, torch.addcmul(a[..., :1] * c, c[..., :1], a))
        left = torch.addcmul(product, target, self.cone.first, value=-1) / -self.root
        head = dot(self._dual, left)
        return head.where(first, left.addcmul(head, self.unit, value=-1) / self.unit[..., :1])

    def push(self, wanted: Tensor) -> Tensor:
        return self._rescale(wanted)

    def follow(self, x: Tensor, wanted: Tensor | None, change: Tensor) -> Move:
        unscaled = self._step(self.cone.own(x), wanted, change)
        dS = self._rescale(unscaled)
        dZ = -dS if wanted is None else wanted - dS
        return Move(dS, torch.addcmul(dZ, change, self.scaled), unscaled)

    def _step(self, x: Tensor, wanted: Tensor | None, change: Tensor) -> Tensor:
        return x

    def falls(self, move: Move) -> Sequence[Tensor]:
        """Minus the least eigenvalue of each step, relative to `scaled`."""
        both = torch.stack([move.dS, move.dZ])
        head = dot(self._dual, both)
        shift = (head + both[..., :1]) / (self.unit[..., :1] + 1)
        tail = torch.addcmul(both, shift, self.unit, value=-1)[..., 1:]
        return (((norm(tail) - head) / self.root).amax(0).mT,)

    def finish(self, move: Move, dZ: Tensor | None) -> tuple[Tensor, Tensor]:
        """Scaling back would magnify the rounding error of dS by the inverse of the gap."""
        assert move.unscaled is not None and dZ is not None
        return move.unscaled, self.cone.own(dZ)

    def slope(self, move: Move, sign: Tensor) -> Tensor:
        return total(self._dual * (move.dS if self.cone.sign > 0 else move.dZ) / self.root)


class _ScaledBall(_Scaled):
    def __init__(self, cone: _Headed, S: Tensor, Z: Tensor) -> None:
        super().__init__(cone, S, Z)
        self.hessian = torch.addcmul(cone.still, self.hessian, cone.live)  # type: ignore[arg-type]

    def _ratio(self, size: Tensor) -> Tensor:
        return 1 + 2 * size.square()

    def push(self, wanted: Tensor) -> Tensor:
        return self._rescale(wanted)[..., 1:]

    def _step(self, x: Tensor, wanted: Tensor | None, change: Tensor) -> Tensor:
        return pad(x * self.cone.live, (1, 0))

    def finish(self, move: Move, dZ: Tensor | None) -> tuple[Tensor, Tensor]:
        """The head of Z follows from the change of the gap."""
        dS, tail = super().finish(move, dZ)
        dZ = pad(tail * self.cone.live, (1, 0))
        change = self.scaled * (move.dS + move.dZ) - torch.addcmul(self.Z * dS, self.S, dZ)
        return dS, torch.addcmul(dZ, change.sum(-1, True) / self.cone.setting, self.cone.first)


class _ScaledNorm(_ScaledBall):
    """The head of S moves so that the head of Z does not."""

    def __init__(self, cone: _Headed, S: Tensor, Z: Tensor) -> None:
        super().__init__(cone, S, Z)
        self.pull = self._coupling * cone.setting

    @cached_property
    def _corner(self) -> Tensor:
        return 2 * self.head.square() - 1

    @cached_property
    def _coupling(self) -> Tensor:
        return 2 * self.head / self._corner * self.tail

    def push(self, wanted: Tensor) -> Tensor:
        self._wanted_head, tail = _apart(self._rescale(wanted))
        return torch.addcmul(tail, self._wanted_head, self._coupling)

    def _step(self, x: Tensor, wanted: Tensor | None, change: Tensor) -> Tensor:
        x, excess = x * self.cone.live, change * self.cone.setting
        excess = excess if wanted is None else excess + self._wanted_head
        head = torch.addcdiv(dot(self._coupling, x), excess, self.factor.square() * self._corner)
        return torch.cat([head, x], -1)

    def finish(self, move: Move, dZ: Tensor | None) -> tuple[Tensor, Tensor]:
        dS, tail = _Scaled.finish(self, move, dZ)
        return dS, pad(tail * self.cone.live, (1, 0))
