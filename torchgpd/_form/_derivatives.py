"""Every derivative that the methods use, written for one sample.

All are reverse mode. A product with J itself is the derivative of J'w with respect to w, so it
needs no forward mode, which is slower and which custom operations often lack.

In a game, v has both players' variables and w the multipliers of both players' rows. Each player
minimises a cost of their own, which for the maximiser is -f. So `grad_f` is the gradient with the
maximiser's entries negated, and all else is as for one player, but that H is not symmetric.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.func import vmap
from torch.fx import Graph

from .._graph._domain import Poles, factorizes, is_singular
from .._graph._nodes import downstream, entries_of, inputs_of, outputs_of, products_of, shape_of
from .._graph._signs import curved_nodes, is_polynomial, quadratic_factors
from .._graph._steady import run_apart
from .._graph._steady import run_steadily as run
from .._linalg._matrices import temper
from .._linalg._ops import diagonal, identity
from .._settings import SLACK
from .._torch import vjp

Tensors = Sequence[Tensor]
Runner = Callable[..., tuple[Tensor, ...]]
#: A table of Hessians costs a sweep for each row, and is made only up to these sizes.
_TABLE_ROWS, _TABLE_ENTRIES = 64, 2**20


def each(pull_back: Callable[..., tuple[Tensor, ...]], rows: Tensor) -> tuple[Tensor, ...]:
    # Without create_graph, torch's shortcut for logdet and solve is silently wrong under two vmaps.
    return vmap(lambda row: pull_back(row, create_graph=True))(rows)


def defined(second_derivative: Tensor) -> Tensor:
    """A smooth function may still lack a second derivative at a point, as |v|^1.5 does at 0."""
    return second_derivative.nan_to_num(0, 0, 0)


class Signs(NamedTuple):
    """For each variable and each row of a game: 1 if it is the minimiser's, and else -1."""

    v: np.ndarray
    w: np.ndarray


class Smooth:
    """The smooth part of the Lagrangian, f(v) + <w, phi(v)> - g(w).

    Args:
        f, phi: Graphs of v and the data.
        g: A graph of w and the data, if there is a g.
        eps: The relative rounding error of the three.
        diagonal_g: Whether the Hessian of g is taken as its diagonal alone.
        signs: None if there is one player.
    """

    def __init__(
        self,
        f: Graph,
        phi: Graph,
        g: Graph | None,
        eps: float,
        diagonal_g: bool,
        signs: Signs | None,
    ) -> None:
        self.signs = signs
        self.f, self.phi, self.g, self.eps, self.diagonal_g = f, phi, g, eps, diagonal_g
        moving = [x for graph in (f, phi) for x in downstream(graph, inputs_of(graph)[:1])]
        #: The most entries in any intermediate result of one sample.
        self.width = max(map(entries_of, moving))
        #: The operations of f and phi that depend on v, their multiplications, and their entries.
        self.work = len(moving), sum(map(products_of, moving)), sum(map(entries_of, moving))
        self.has_polynomial_cost = is_polynomial(f)
        self.factorizes = factorizes(f) or factorizes(phi)
        self.is_singular = any(is_singular(graph) for graph in (f, phi, g) if graph is not None)
        #: If some rows are quadratic and the rest affine, the slots that their Hessians depend on.
        self.curving: set[int] | None = None
        (v, *data), (m,) = inputs_of(phi), shape_of(outputs_of(phi)[0])
        if (
            m <= _TABLE_ROWS
            and m * shape_of(v)[0] ** 2 <= _TABLE_ENTRIES
            and (factors := quadratic_factors(phi))
        ):
            self.curving = {slot for slot, x in enumerate(data) if x in factors}
        self.row_poles = Poles(phi)
        self.poles = [poles for poles in (Poles(f), self.row_poles) if poles.any]

    @cached_property
    def has_affine_rows(self) -> bool:
        moving = downstream(self.phi, inputs_of(self.phi)[:1])
        return outputs_of(self.phi)[0] not in curved_nodes(self.phi, moving)

    def signed_v(self, x: Tensor) -> Tensor:
        """With the maximiser's entries negated, along the last dimension."""
        return x if self.signs is None else x * torch.tensor(self.signs.v, device=x.device)

    def signed_w(self, x: Tensor) -> Tensor:
        return x if self.signs is None else x * torch.tensor(self.signs.w, device=x.device)

    def first_order(
        self, data: Tensors, v: Tensor, w: Tensor, run: Runner = run
    ) -> tuple[Tensor, ...]:
        """The fields of `FirstOrder`. Give it `run_apart` if they will be differentiated."""
        value, grad_f = _with_gradient(self.f, data, v, run)
        grad_f = self.signed_v(grad_f)
        phi, pull_back = vjp(lambda v: run(self.phi, v, *data)[0], v)
        phi = phi.clamp(min=SLACK)
        (pull,) = pull_back(w)
        grad_v, grad_g, grad_w = grad_f + pull, torch.zeros_like(w), phi
        if self.g is not None:
            g, grad_g = self.dual_cost(data, w)
            value, grad_w = value + g, phi - grad_g
        finite = (value + grad_w.sum() + grad_v.sum()).abs() < torch.inf
        kinds = zip(*(poles.sides(data, v) for poles in self.poles))
        sides = torch.cat([v.new_zeros(0), *(x for kind in kinds for part in kind for x in part)])
        return value, phi, grad_f, grad_g, grad_v, grad_w, pull, finite, sides

    def plain_rows(self, data: Tensors, v: Tensor) -> tuple[Tensor, ...]:
        """The rows that have no pole, with 0 for the rest and for any that is undefined."""
        return (self.row_poles.without(data, v).nan_to_num(0, 0, 0),)

    def values(self, data: Tensors, v: Tensor, w: Tensor) -> tuple[Tensor, ...]:
        """f, g and phi."""
        (f,), (phi,) = run(self.f, v, *data), run(self.phi, v, *data)
        return f.reshape(1), self.dual_cost(data, w)[0], phi.clamp(min=SLACK)

    def lagrangian(self, data: Tensors, v: Tensor, w: Tensor) -> tuple[Tensor, ...]:
        f, g, phi = self.values(data, v, w)
        return (f + self.signed_w(w) @ phi - g,)

    def curvatures(
        self, data: Tensors, v: Tensor, w: Tensor, dv: Tensor, dw: Tensor
    ) -> tuple[Tensor, ...]:
        """H dv and G dw, for the Hessian H in v and the Hessian G of g."""
        _, primal = vjp(lambda v: self.grad_v(data, v, w), v)
        _, dual = vjp(lambda w: self.dual_cost(data, w)[1], w)
        return defined(primal(dv)[0]), defined(dual(dw)[0])

    def matrices(self, data: Tensors, v: Tensor, w: Tensor) -> tuple[Tensor, ...]:
        """H' and J', which one sweep of n cotangents yields together, then G and the diagonals."""
        _, primal = vjp(lambda v, w: self.grad_v(data, v, w), v, w)
        H, Jt = each(primal, identity(v))
        H = self.signed_v(H.T)
        H = self.signed_v(defined(H + H.T) / 2)  # Rounding can leave it far from symmetric.
        if self.g is None or self.diagonal_g:
            G, dual_curvature = w.new_zeros(len(w), 0), self.dual_diagonal(data, w)
        else:
            (G,) = self.dual_hessian(data, w)
            dual_curvature = diagonal(G).abs()
        curvature = diagonal(H).abs()
        return H, Jt, G, curvature, dual_curvature, temper(curvature)

    def linearization(self, data: Tensors, v: Tensor, w: Tensor) -> tuple[Tensor, ...]:
        """`joined_first_order`, then H, J' and G or its diagonal, as autograd gives them.

        These are the plain derivatives of the one Lagrangian that a game's players fight over.
        """
        _, primal = vjp(lambda v, w: self.plain_gradient(data, v, w), v, w)
        first, (H, Jt) = self.joined_first_order(data, v, w), each(primal, identity(v))
        return first, H, Jt, self.dual_entries(data, w)

    def tabled_linearization(self, data: Tensors, v: Tensor, w: Tensor) -> tuple[Tensor, ...]:
        """The same, from a table of the rows' Hessians, which a program makes once for a call."""

        def pull(v: Tensor, y: Tensor) -> Tensor:
            return vjp(lambda v: self.signed_w(run(self.phi, v, *data)[0]), v)[1](y)[0]

        def hessian(y: Tensor) -> Tensor:
            return each(vjp(lambda v: pull(v, y), zero)[1], identity(v))[0]

        zero, rows = torch.zeros_like(v), identity(w)
        table, J = vmap(hessian)(rows), vmap(lambda y: pull(zero, y))(rows)
        (H,) = each(vjp(lambda v: _with_gradient(self.f, data, v, run_apart)[1], v)[1], identity(v))
        H = H + (w @ table.flatten(1)).view_as(H)
        Jt = J.T + (v @ table.permute(1, 2, 0).flatten(1)).view(len(v), len(w))
        return self.joined_first_order(data, v, w), H, Jt, self.dual_entries(data, w)

    def joined_first_order(self, data: Tensors, v: Tensor, w: Tensor) -> Tensor:
        """The plain grad_v and grad_w, then grad_f, `f + w'grad_g - g` and the poles' sides."""
        value, _, grad_f, _, grad_v, grad_w, _, _, sides = self.first_order(data, v, w)
        if self.g is not None:
            g, grad_g = self.dual_cost(data, w)
            # A game's only g is the quadratic that relaxes its rows, for each player's own.
            conjugate = w @ grad_g - g if self.signs is None else self.signed_w(w) @ grad_g / 2
            value = value - g + conjugate
        return torch.cat([self.signed_v(grad_v), self.signed_w(grad_w), grad_f, value, sides])

    def pull_back(
        self, wanted: Sequence[int], data: Tensors, v: Tensor, w: Tensor, *weights: Tensor
    ) -> tuple[Tensor, ...]:
        """The gradients for the `wanted` data of grad_v and grad_w, summed with these weights."""

        def gradients(*values: Tensor) -> tuple[Tensor, Tensor]:
            chosen = dict(zip(wanted, values))
            own = [chosen.get(i, x) for i, x in enumerate(data)]
            (phi,) = run_apart(self.phi, v, *own)
            return self.grad_v(own, v, w), phi - self.dual_cost(own, w)[1]

        return vjp(gradients, *(data[i] for i in wanted))[1](weights)

    def dual_entries(self, data: Tensors, w: Tensor) -> Tensor:
        if self.g is None:
            return w.new_zeros(0)
        G = self.dual_diagonal(data, w) if self.diagonal_g else self.dual_hessian(data, w)[0]
        return self.signed_w(G)

    def dual_cost(self, data: Tensors, w: Tensor) -> tuple[Tensor, ...]:
        """g and its gradient."""
        if self.g is None:
            return w.new_zeros(1), torch.zeros_like(w)
        return _with_gradient(self.g, data, w)

    def dual_diagonal(self, data: Tensors, w: Tensor) -> Tensor:
        """The diagonal of a diagonal |G|."""
        _, dual = vjp(lambda w: self.dual_cost(data, w)[1], w)
        return defined(dual(torch.ones_like(w))[0]).abs()

    def dual_hessian(self, data: Tensors, w: Tensor) -> tuple[Tensor, ...]:
        _, dual = vjp(lambda w: self.dual_cost(data, w)[1], w)
        (G,) = each(dual, identity(w))
        return (defined(G + G.T) / 2,)

    def extrapolate(self, data: Tensors, v: Tensor, w: Tensor, dv: Tensor) -> tuple[Tensor, ...]:
        """phi, J dv and J'w."""
        phi, pull_back = vjp(lambda v: run(self.phi, v, *data)[0], v)
        pulled, push = vjp(lambda w: pull_back(w)[0], w)
        return phi.clamp(min=SLACK), push(dv)[0], pulled

    def grad_v(self, data: Tensors, v: Tensor, w: Tensor) -> Tensor:
        _, pull_back = vjp(lambda v: run_apart(self.phi, v, *data)[0], v)
        return self.signed_v(_with_gradient(self.f, data, v, run_apart)[1]) + pull_back(w)[0]

    def plain_gradient(self, data: Tensors, v: Tensor, w: Tensor) -> Tensor:
        return self.signed_v(self.grad_v(data, v, w))


def _with_gradient(
    cost: Graph, data: Tensors, x: Tensor, run: Runner = run
) -> tuple[Tensor, Tensor]:
    value, pull_back = vjp(lambda x: run(cost, x, *data)[0], x)
    return value.reshape(1), pull_back(torch.ones_like(value))[0]


def prox_products(
    prox: Callable[..., Tensors], data: Tensors, x: Tensor, step: Tensor, directions: Tensor
) -> tuple[Tensor, ...]:
    """The Jacobian of a proximal map, which is symmetric, times each row of `directions`."""
    _, pull_back = vjp(lambda x: prox(data, x, step)[0], x)
    return each(pull_back, directions)
