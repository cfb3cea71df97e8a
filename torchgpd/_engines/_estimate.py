"""Where a call whose tensors are on a GPU is estimated to run fastest.

The host's rates are rounded from timings on two cores. The device's are assumed for a data-centre
card, since CUDA has not been run: `benchmarks/gpu.py` prints measured times beside these.
"""

from enum import Enum
from typing import NamedTuple

import torch

from .._batch._batch import Batch


class Route(Enum):
    #: The data moves to the host, where the functions and the compiled engine run.
    HOST = "host"
    #: The functions run on the device, and the compiled engine gets their derivatives each step.
    SPLIT = "split"
    #: The functions and the torch engine run on the device.
    DEVICE = "device"


class Rates(NamedTuple):
    """Seconds for each torch operation, each multiplication, and each entry that is passed over."""

    operation: float
    product: float
    entry: float

    def seconds(self, operations: float, products: float, entries: float) -> float:
        return self.operation * operations + self.product * products + self.entry * entries


#: Of one core, and of a whole device.
_HOST, _DEVICE = Rates(3e-6, 5e-11, 2e-10), Rates(1e-5, 5e-13, 2e-11)
#: Seconds to move one entry between the two, and for each wait of the host.
_TRANSFER, _WAIT = 1e-9, 3e-5
#: A usual call's steps, with its backward pass counted as one.
_STEPS = 10
#: A kernel's step takes this share of a factorisation's `Cost`, and these seconds for each unknown.
_KERNEL_SHARE, _PER_UNKNOWN = 0.5, 1.5e-7
#: A step of the torch engine, with early exit, has about this many operations,
_OPERATIONS = 1800
#: waits for the host,
_WAITS = 35
#: passes over a sample's matrices,
_MATRIX_PASSES = 20
#: and passes over its vectors.
_VECTOR_PASSES = 1000
#: First and second derivatives take this many times the work of the functions, in each direction.
_DERIVATIVES = 4
#: The host's rates are the better known, so another route must be this many times as fast.
_MARGIN = 1.5


def seconds(batch: Batch, size: int, moved: int) -> dict[Route, float]:
    """Forward plus backward for `size` samples whose data has `moved` entries, by each route."""
    structure = batch.structure
    form, n, m = structure.form, structure.n, structure.m
    sparse, cores = form.sparse, torch.get_num_threads()
    directions = n if sparse is None else sparse.products
    entries = n * (n + m) if sparse is None else len(sparse.layout.rows)
    operations, products, results = form.smooth.work
    # A quadratic problem is evaluated once, and its samples share their matrices as a rule.
    evaluations, directions = (1, 1) if batch.is_linearization_constant() else (_STEPS, directions)

    def functions(rates: Rates, threads: int) -> float:
        sweeps = size * directions / threads
        once = rates.seconds(operations, sweeps * products, sweeps * results)
        return evaluations * _DERIVATIVES * once

    each = _KERNEL_SHARE * form.cost.seconds + _PER_UNKNOWN * (n + m)
    kernels = _STEPS * size * each / min(cores, size)
    answers = 2 * _TRANSFER * size * (n + m)
    found = {
        Route.HOST: 2 * (_WAIT + _TRANSFER * moved) + answers + functions(_HOST, cores) + kernels,
        Route.SPLIT: evaluations * (4 * _WAIT + _TRANSFER * size * entries)
        + answers
        + functions(_DEVICE, 1)
        + kernels,
    }
    if sparse is None:  # The torch engine's sparse factors are the host's too, and slower.
        passes = _MATRIX_PASSES * entries + _VECTOR_PASSES * (n + m)
        step = _DEVICE.seconds(_OPERATIONS, size * n * entries, size * passes)
        found[Route.DEVICE] = functions(_DEVICE, 1) + _STEPS * (step + _WAITS * _WAIT)
    return found


def fastest(times: dict[Route, float]) -> Route:
    return min(times, key=lambda route: times[route] * (1 if route is Route.HOST else _MARGIN))
