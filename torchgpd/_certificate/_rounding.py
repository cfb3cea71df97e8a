"""By how much rows may contradict each other because their data was rounded.

Marginals that were rounded to float32 have sums that differ, also after a cast to float64. Such a
tensor is known by its values. Any other number is taken to be exact to float64.
"""

from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor
from torch.fx import Graph

from .._batch._batch import Batch
from .._graph._nodes import REAL, run, slots_read
from .._linalg._ops import EPS, dot
from .._settings import SINGLE_ROUNDING
from .._torch import vjp

#: A few rounding errors of float64.
_DOUBLE = 64 * EPS
#: The bits of a float32. A number that needs no more than the second count was not rounded.
_BITS, _ROUND = 24, 16


def disagreement(dtype: torch.dtype) -> float:
    """The share of its terms by which a comparison in this dtype may fail."""
    return _DOUBLE if dtype == REAL else SINGLE_ROUNDING


def excused(batch: Batch, v: Tensor, weights: Tensor, terms: Tensor) -> Tensor:
    """How far rounding may have moved the sum of the rows with these weights, as a column."""
    structure = batch.structure
    own = disagreement(structure.dtype) * dot(weights.abs(), terms)
    if structure.dtype != REAL:
        return own
    function = partial(_of_data, structure.form.smooth.phi)
    return own + SINGLE_ROUNDING * batch.data.map("rounding", function, v, weights)[0]


def _of_data(phi: Graph, data: Sequence[Tensor], v: Tensor, weights: Tensor) -> list[Tensor]:
    """The most that the sum changes by, for each relative change of the data that was float32."""
    slots, total = [i for i in sorted(slots_read(phi, 1)) if data[i].dtype == REAL], v.new_zeros(1)

    def rows(*values: Tensor) -> Tensor:
        chosen = dict(zip(slots, values))
        return run(phi, v, *(chosen.get(i, x) for i, x in enumerate(data)))[0]

    slopes = vjp(rows, *(data[i] for i in slots))[1](weights) if slots else ()
    for slot, slope in zip(slots, slopes):
        x = data[slot].nan_to_num(0, 0, 0)
        was_rounded = _fits(x, _BITS) & ~_fits(x, _ROUND)
        total = total + was_rounded * (slope * x).abs().nan_to_num(0, 0, 0).sum()
    return [total]


def _fits(x: Tensor, bits: int) -> Tensor:
    """Whether no entry has more significant bits, by Veltkamp's splitting."""
    scaled = x * (2.0 ** (53 - bits) + 1)
    return (scaled - (scaled - x) == x).all()
