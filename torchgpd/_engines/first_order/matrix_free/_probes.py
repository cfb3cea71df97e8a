"""Estimate the sizes of derivatives from their products with random vectors."""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...._batch._batch import Batch, Point
from ...._batch._term import Term
from ...._certificate._equilibration import Equilibration, lengths
from ...._certificate._residual import Magnitudes
from ...._graph._record import apart
from ...._linalg._matrices import temper
from ...._linalg._ops import TINY

#: How many vectors a check uses, and how many an estimate of norms.
_FOR_CHECKS, _FOR_NORMS = 3, 12
#: They stay on the device for this many sizes of problem, since a copy would wait for the host.
_REMEMBERED = 8
#: Their entries lie this far from zero at the least, and 1 further at the most.
_OFFSET = 0.5
#: A row that v does not move is scaled by this share of its value.
_VALUE_SHARE = 1e-6
#: Norms within this factor of their mean, as a logarithm, differ by noise alone.
_NOISE = 1.2


class Norms(NamedTuple):
    """Dividing J by these leaves rows and columns of about equal norm."""

    rows: Tensor
    columns: Tensor


@functools.lru_cache(_REMEMBERED)
def _vectors(length: int, device: torch.device) -> Tensor:
    """Magnitudes differ, so that no difference of two entries vanishes, but stay off zero."""
    z = np.stack([np.random.default_rng(i).uniform(-1, 1, length) for i in range(_FOR_NORMS)])
    return apart(lambda: torch.tensor(z + _OFFSET * np.sign(z), device=device), device)


class Probes:
    """The same vectors for every sample and every solve, drawn without touching torch's seed."""

    def _take(self, count: int, point: Point) -> Iterator[tuple[Tensor, Tensor]]:
        v, w = point.v, point.w
        rows = _vectors(v.shape[1] + w.shape[1], v.device)[:count]
        return ((x[: v.shape[1]].expand(v.shape), x[v.shape[1] :].expand(w.shape)) for x in rows)

    def magnitudes(self, batch: Batch, point: Point, equilibration: Equilibration) -> Magnitudes:
        v, w = point.v, point.w
        spans, rows, columns = (
            lengths(equilibration, v.abs()),
            torch.zeros_like(w),
            torch.zeros_like(v),
        )
        for a, b in self._take(_FOR_CHECKS, point):
            forward, backward = batch.couplings(v, a * spans, b * w)
            rows, columns = rows + forward.abs(), columns + backward.abs()
        H, G = self.curvatures(batch, point, equilibration.units)
        means = rows / _FOR_CHECKS, columns / _FOR_CHECKS
        return Magnitudes(v.abs(), w.abs(), spans, *means, H, G, temper(H))

    def curvatures(self, batch: Batch, point: Point, units: Tensor | None) -> tuple[Tensor, Tensor]:
        """Stand-ins for the diagonals of H and G."""
        sums = [point.v.new_zeros(())] * 4
        for a, b in self._take(_FOR_CHECKS, point):
            a = a if units is None else a * units
            parts = (*batch.curvatures(point.v, point.w, a, b), a, b)
            sums = [total + x.abs() for total, x in zip(sums, parts)]
        return sums[0] / sums[2], sums[1] / sums[3]

    def norms(self, batch: Batch, point: Point) -> Norms:
        v, count = point.v, _FOR_NORMS
        rows = _rms(batch.couplings(v, a, b)[0] for a, b in self._take(count, point))
        rows = _leveled(batch.dual, rows + _VALUE_SHARE * point.first.grad_w.abs() * (rows == 0))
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
    return term.pool(torch.where(present & ((logs - mean).abs() > _NOISE), logs, mean).exp())
