"""Estimate the sizes of derivatives from their products with random vectors."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._batch._batch import Batch
from .._batch._term import Term
from .._certificate._residual import Magnitudes, lengths
from .._linalg._ops import TINY
from ._base import Point


class Norms(NamedTuple):
    """Dividing J by these leaves rows and columns of about equal norm."""

    rows: Tensor
    columns: Tensor


class Probes:
    """The same vectors for every sample and every solve, drawn without touching torch's seed."""

    def __init__(self) -> None:
        self._vectors: list[tuple[Tensor, Tensor]] = []

    def _take(self, count: int, point: Point) -> Iterator[tuple[Tensor, Tensor]]:
        v, w = point.v, point.w
        for seed in range(len(self._vectors), count):
            # Magnitudes differ, so that no difference of two entries vanishes, but stay off zero.
            z = np.random.default_rng(seed).uniform(-1, 1, v.shape[1] + w.shape[1])
            x = torch.tensor(z + 0.5 * np.sign(z), dtype=v.dtype).to(v.device)
            self._vectors.append((x[: v.shape[1]], x[v.shape[1] :]))
        return ((a.expand(v.shape), b.expand(w.shape)) for a, b in self._vectors[:count])

    def magnitudes(self, batch: Batch, point: Point) -> Magnitudes:
        v, w, count = point.v, point.w, 3
        size, sums = lengths(batch, v), [v.new_zeros(())] * 6
        for a, b in self._take(count, point):
            rows, columns = batch.couplings(v, a * size, b * w)
            parts = (rows, columns, *batch.curvatures(v, w, a, b), a, b)
            sums = [total + x.abs() for total, x in zip(sums, parts)]
        rows, columns, H, G, a, b = sums
        return Magnitudes(rows / count, columns / count, H / a, G / b)

    def norms(self, batch: Batch, point: Point) -> Norms:
        v, count = point.v, 12
        rows = _rms(batch.couplings(v, a, b)[0] for a, b in self._take(count, point))
        rows = _leveled(batch.dual, rows + 1e-6 * point.first.grad_w.abs())
        columns = _rms(batch.couplings(v, a, b / rows)[1] for a, b in self._take(count, point))
        return Norms(rows, _leveled(batch.primal, columns))


def _rms(samples: Iterator[Tensor]) -> Tensor:
    total, count = next(samples).square(), 1
    for x in samples:
        total, count = total.addcmul(x, x), count + 1
    return (total / count).sqrt()


def _leveled(term: Term, norms: Tensor) -> Tensor:
    """Use the geometric mean for each norm that is zero, or within the noise of that mean."""
    present = (norms > TINY**0.5) & norms.isfinite()
    logs = torch.where(present, norms, 1.0).log()
    mean = logs.sum(-1, keepdim=True) / present.sum(-1, keepdim=True).clamp(min=1)
    return term.pool(torch.where(present & ((logs - mean).abs() > 1.2), logs, mean).exp())
