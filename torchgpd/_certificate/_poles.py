"""Tell the two sides of a pole apart.

`1 / z` has values on both. It is concave on the wrong one, where a row such as `1 / z <= 1` holds
for no good reason.
"""

import torch
from torch import Tensor

from .._batch._batch import Batch
from .._linalg._ops import dot
from .._settings import ABRUPT


def is_behind_pole(batch: Batch, v: Tensor, w: Tensor, move: Tensor) -> Tensor:
    """Whether the cost or a row, however slack, bends down abruptly along `move`."""
    w = w + batch.dual.project(torch.ones_like(w))
    bend = dot(batch.curvatures(v, w, move, torch.zeros_like(w))[0], move)
    return bend < -ABRUPT * dot(batch.first_order(v, w).grad_v, move).abs()
