"""Time two parts of the package beside the libraries that could replace them, on one thread."""

import statistics
import time
from collections.abc import Callable

import numpy as np
import piqp
import torch
import workloads
from torch import Tensor
from torch.fx.experimental.proxy_tensor import make_fx

from torchgpd import GPDCMLayer
from torchgpd._graph._record import record

RUNS = 7


def ratio(theirs: Callable[[], object], ours: Callable[[], object]) -> float:
    """The median of their time over ours, in turns, after a warm-up."""

    def seconds(function: Callable[[], object]) -> float:
        start = time.perf_counter()
        function()
        return time.perf_counter() - start

    theirs(), ours()
    return statistics.median(seconds(theirs) / seconds(ours) for _ in range(RUNS))


def recorder() -> None:
    def loop(x: Tensor) -> list[Tensor]:
        for _ in range(250):
            x = x.sin() + x
        return [x]

    x = torch.ones(4, dtype=torch.float64)
    slower = ratio(lambda: make_fx(loop)(x), lambda: record(loop, [x]))
    print(f"500 operations: make_fx takes {slower:.1f} times as long as the recorder")


def solver(name: str, workload: workloads.Workload) -> None:
    assert workload.qp is not None
    data, layer = workload.data, GPDCMLayer(workload.problem)
    inputs = [data[name] for name in workload.problem.inputs]
    Q, *parts = (x.numpy() for x in workload.qp(*data.values()))
    ranks = {"c": 1, "G": 2, "h_u": 1, "A": 2, "b": 1}
    given = {key: x for key, x in zip(ranks, parts) if x.size}
    varying = [key for key, x in given.items() if x.ndim > ranks[key]]
    samples = [
        {key: np.asfortranarray(given[key][i]) for key in varying} for i in range(len(inputs[-1]))
    ]
    peer = piqp.DenseSolver()
    peer.setup(Q, **(given | samples[0]))

    def theirs() -> np.ndarray:
        answers = []
        for sample in samples:
            peer.update(**sample)
            peer.solve()
            answers.append(peer.result.x.copy())
        return np.array(answers)

    with torch.no_grad():
        apart = np.abs(theirs() - layer.solve(*inputs).v.numpy()).max()
        slower = ratio(theirs, lambda: layer(*inputs))
    print(f"{name}: PIQP takes {slower:.1f} times as long, and the answers are {apart:.0e} apart")


if __name__ == "__main__":
    torch.set_num_threads(1)
    recorder()
    solver("dc3, 128", workloads.dc3(128))
    solver("filter, 1024", workloads.safety_filter(1024))
