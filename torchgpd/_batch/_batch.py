"""A problem bound to a batch of samples: all that a method may ask about it."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ._data import Data
from ._derivatives import Smooth
from ._term import Block, Term


class FirstOrder(NamedTuple):
    #: Columns.
    f: Tensor
    g: Tensor
    phi: Tensor
    grad_f: Tensor
    grad_g: Tensor
    #: J'w.
    pull: Tensor

    @property
    def grad_v(self) -> Tensor:
        """The gradient of the smooth Lagrangian in v."""
        return self.grad_f + self.pull

    @property
    def grad_w(self) -> Tensor:
        """The gradient of the smooth Lagrangian in w."""
        return self.phi - self.grad_g

    def is_finite(self) -> Tensor:
        return torch.cat(self, -1).sum(-1, keepdim=True) * 0 == 0


class Matrices(NamedTuple):
    """A matrix that all samples share has a batch dimension of 1."""

    #: The Hessian of the Lagrangian in v, `(batch, n, n)`.
    H: Tensor
    #: The transposed Jacobian of phi, `(batch, n, m)`.
    Jt: Tensor
    #: The Hessian of g, `(batch, m, m)`, if there is a g.
    G: Tensor | None


@dataclass(frozen=True)
class Structure:
    """What stays the same from sample to sample."""

    smooth: Smooth
    primal: Sequence[Block]
    dual: Sequence[Block]
    n: int
    m: int
    #: The dtype in which the user's functions run.
    dtype: torch.dtype
    device: torch.device
    #: Equal for structures that compute the same; None if that cannot be told.
    key: Hashable | None


@dataclass(frozen=True)
class Batch:
    """Iterates are `(size, n)` and `(size, m)` tensors of dtype `precision`."""

    structure: Structure
    data: Data
    size: int
    precision: torch.dtype

    @cached_property
    def primal(self) -> Term:
        return Term(self.structure.primal, self.data, self.zeros())

    @cached_property
    def dual(self) -> Term:
        return Term(self.structure.dual, self.data, self.zeros())

    @property
    def eps(self) -> float:
        """The relative rounding error of the user's functions."""
        return torch.finfo(self.structure.dtype).eps

    @property
    def is_double(self) -> bool:
        """Whether the user's functions run in float64."""
        return self.structure.dtype == torch.float64

    def zeros(self, *shape: int) -> Tensor:
        return torch.zeros(self.size, *shape, dtype=self.precision, device=self.structure.device)

    def select(self, index: Tensor) -> "Batch":
        return Batch(self.structure, self.data.select(index), len(index), self.precision)

    def first_order(self, v: Tensor, w: Tensor) -> FirstOrder:
        return FirstOrder(*self.data.map("first order", self.structure.smooth.first_order, v, w))

    def matrices(self, v: Tensor, w: Tensor) -> Matrices:
        smooth = self.structure.smooth
        share = (0, 1, 2) if smooth.g is not None else (0, 1)
        H, Jt, *G = self.data.map("matrices", smooth.matrices, v, w, share=share)
        # A smooth function may still lack a second derivative at a point, as |v|^1.5 does at 0.
        return Matrices(H.nan_to_num(0, 0, 0), Jt, G[0].nan_to_num(0, 0, 0) if G else None)

    def dual_cost(self, w: Tensor) -> tuple[Tensor, ...]:
        """g and its gradient."""
        return self.data.map("dual cost", self.structure.smooth.dual_cost, w)

    def dual_hessian(self, w: Tensor) -> Tensor:
        (G,) = self.data.map("dual hessian", self.structure.smooth.dual_hessian, w, share=(0,))
        return G.nan_to_num(0, 0, 0)

    def couplings(self, v: Tensor, dv: Tensor, dw: Tensor) -> tuple[Tensor, ...]:
        """J dv and J'dw."""
        return self.extrapolate(v, dw, dv)[1:]

    def curvatures(self, v: Tensor, w: Tensor, dv: Tensor, dw: Tensor) -> tuple[Tensor, ...]:
        """H dv and G dw."""
        products = self.data.map("curvatures", self.structure.smooth.curvatures, v, w, dv, dw)
        return tuple(x.nan_to_num(0, 0, 0) for x in products)

    def extrapolate(self, v: Tensor, w: Tensor, dv: Tensor) -> tuple[Tensor, ...]:
        """phi, J dv and J'w."""
        return self.data.map("extrapolate", self.structure.smooth.extrapolate, v, w, dv)
