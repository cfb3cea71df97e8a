"""Sparse derivatives, from as few products as their patterns allow."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from .._graph._nodes import run
from .._linalg._colouring import Colouring
from .._linalg._matrices import temper
from .._linalg._sparse import Layout
from .._torch import vjp
from ._derivatives import Smooth, Tensors, defined, each

#: Products are taken in groups whose intermediate results have about this many entries.
_GROUP_ENTRIES = 2e6
Product = Callable[..., tuple[Tensor, ...]]


class Compressed:
    def __init__(self, smooth: Smooth, layout: Layout, H: Colouring, J: Colouring) -> None:
        self.smooth, self.layout, self.colourings = smooth, layout, (H, J)
        #: How many products are taken at once.
        self.products = max(
            1, min(max(H.products, J.products), int(_GROUP_ENTRIES // smooth.width))
        )

    def matrices(self, data: Tensors, v: Tensor, w: Tensor) -> tuple[Tensor, ...]:
        """The entries of H and J, and the diagonals, for one sample."""
        H, J = self._both(data, v, w)
        H = defined(H)
        curvature = H.index_select(0, torch.tensor(self.layout.diagonal, device=v.device)).abs()
        return H, J, curvature, self.smooth.dual_diagonal(data, w), temper(curvature)

    def linearization(self, data: Tensors, v: Tensor, w: Tensor) -> tuple[Tensor, ...]:
        """As that of `Smooth`, with the entries of H and J."""
        first = self.smooth.joined_first_order(data, v, w)
        return first, *self._both(data, v, w), self.smooth.dual_entries(data, w)

    def _both(self, data: Tensors, v: Tensor, w: Tensor) -> tuple[Tensor, Tensor]:
        smooth, (of_H, of_J) = self.smooth, self.colourings
        _, hessian = vjp(lambda v: smooth.plain_gradient(data, v, w), v)
        _, backward = vjp(lambda v: smooth.signed_w(run(smooth.phi, v, *data)[0]), v)
        _, forward = vjp(lambda w: backward(w)[0], torch.zeros_like(w))
        return self._entries(of_H, hessian, hessian, v), self._entries(of_J, forward, backward, v)

    def _entries(
        self, colouring: Colouring, forward: Product, backward: Product, like: Tensor
    ) -> Tensor:
        length, products = self.products, [like.new_zeros(0)]
        for colours, product in ((colouring.columns, forward), (colouring.rows, backward)):
            count = colours.max(initial=-1) + 1
            for start in range(0, count, length):
                chosen = np.arange(start, min(start + length, count))[:, None] == colours
                seeds = torch.tensor(chosen, device=like.device).to(like.dtype)
                products.append(each(product, seeds)[0].flatten())
        return torch.cat(products).index_select(
            0, torch.tensor(colouring.places, device=like.device)
        )
