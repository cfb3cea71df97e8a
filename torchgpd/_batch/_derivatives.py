"""Every derivative that the methods use, written for one sample.

All are reverse mode. A product with J itself is the derivative of J'w with respect to w, so it
needs no forward mode, which is slower and which custom operations often lack.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.func import grad_and_value, vjp, vmap

from .._graph._capture import Pure

Tensors = Sequence[Tensor]


def _value_and_gradient(function: Pure | None, data: Tensors, x: Tensor) -> tuple[Tensor, Tensor]:
    if function is None:
        return x.new_zeros(1), torch.zeros_like(x)
    gradient, value = grad_and_value(lambda x: function(data, x).sum())(x)
    return value[None], gradient


def _identity(x: Tensor) -> Tensor:
    return torch.eye(len(x), dtype=x.dtype, device=x.device)


def _each(pull_back: Callable[..., tuple[Tensor, ...]], rows: Tensor) -> tuple[Tensor, ...]:
    # Without create_graph, torch's shortcut for logdet and solve is silently wrong under two vmaps.
    return vmap(lambda row: pull_back(row, create_graph=True))(rows)


@dataclass(frozen=True)
class Smooth:
    """The smooth part of the Lagrangian, f(v) + <w, phi(v)> - g(w)."""

    phi: Pure
    f: Pure | None
    g: Pure | None

    def first_order(self, data: Tensors, v: Tensor, w: Tensor) -> tuple[Tensor, ...]:
        """f, g, phi, the gradients of f and g, and J'w."""
        f, grad_f = _value_and_gradient(self.f, data, v)
        g, grad_g = _value_and_gradient(self.g, data, w)
        phi, pull_back, *_ = vjp(lambda v: self.phi(data, v), v)
        return f, g, phi, grad_f, grad_g, pull_back(w)[0]

    def curvatures(
        self, data: Tensors, v: Tensor, w: Tensor, dv: Tensor, dw: Tensor
    ) -> tuple[Tensor, ...]:
        """H dv and G dw, for the Hessian H in v and the Hessian G of g."""
        _, primal, *_ = vjp(lambda v: self._grad_v(data, v, w), v)
        _, dual, *_ = vjp(lambda w: self.dual_cost(data, w)[1], w)
        return *primal(dv), *dual(dw)

    def matrices(self, data: Tensors, v: Tensor, w: Tensor) -> tuple[Tensor, ...]:
        """H and J', which one sweep of n cotangents yields together, and G if there is a g."""
        _, primal, *_ = vjp(lambda v, w: self._grad_v(data, v, w), v, w)
        dual = () if self.g is None else self.dual_hessian(data, w)
        return *_each(primal, _identity(v)), *dual

    def dual_cost(self, data: Tensors, w: Tensor) -> tuple[Tensor, ...]:
        """g and its gradient."""
        return _value_and_gradient(self.g, data, w)

    def dual_hessian(self, data: Tensors, w: Tensor) -> tuple[Tensor, ...]:
        _, dual, *_ = vjp(lambda w: self.dual_cost(data, w)[1], w)
        return _each(dual, _identity(w))

    def extrapolate(self, data: Tensors, v: Tensor, w: Tensor, dv: Tensor) -> tuple[Tensor, ...]:
        """phi, J dv and J'w."""
        phi, pull_back, *_ = vjp(lambda v: self.phi(data, v), v)
        pulled, push, *_ = vjp(lambda w: pull_back(w)[0], w)
        return phi, push(dv)[0], pulled

    def _grad_v(self, data: Tensors, v: Tensor, w: Tensor) -> Tensor:
        _, pull_back, *_ = vjp(lambda v: self.phi(data, v), v)
        pulled = pull_back(w)[0]
        return pulled if self.f is None else pulled + _value_and_gradient(self.f, data, v)[1]


def prox_products(
    prox: Pure, data: Tensors, x: Tensor, step: Tensor, directions: Tensor
) -> tuple[Tensor, ...]:
    """The Jacobian of a proximal map, which is symmetric, times each row of `directions`."""
    _, pull_back, *_ = vjp(lambda x: prox(data, x, step), x)
    return _each(pull_back, directions)
