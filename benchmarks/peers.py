"""Time forward plus backward beside Moreau, diffcp and qpth, and print a Markdown table."""

import argparse
import os
import platform
import statistics
import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from importlib.metadata import version
from importlib.util import find_spec

import cvxpy as cp
import torch
from cvxpylayers.torch import CvxpyLayer
from reference import reference
from resident import peak_during
from torch import Tensor
from workloads import WORKLOADS, Workload

from torchgpd import GPDCMLayer

Solver = Callable[..., Tensor]


@dataclass(frozen=True)
class Case:
    batch: int = 128
    scale: float = 1
    dtype: torch.dtype = torch.float64
    #: Start torchgpd from the solution for data that is 1% off. The peers start cold.
    warm: bool = False
    tol: float | None = None
    #: diffcp keeps over 10 MB a sample on the QCQP, so it gets a large batch in slices.
    diffcp_slice: int = 128


CASES = {
    "standard": Case(),
    "smaller": Case(scale=0.8),
    "larger": Case(scale=1.2),
    "batch-1": Case(batch=1),
    "batch-1280": Case(batch=1280),
    "tenfold": Case(batch=8, scale=10, diffcp_slice=2),
    "float32": Case(dtype=torch.float32),
    "warm": Case(warm=True),
    "tight": Case(tol=1e-13),
}


def solvers(workload: Workload, case: Case) -> Iterator[tuple[str, Solver]]:
    layer, start = GPDCMLayer(workload.problem, tol=case.tol).to(case.dtype), None
    if case.warm:
        *same, last = workload.data.values()
        near = layer.solve(*same, last * (1 + 0.01 * torch.randn_like(last)))
        start = near.v, near.w
    yield "torchgpd", partial(layer, start=start)

    parameters = [cp.Parameter(shape) for shape in workload.problem.inputs.values()]
    variable, problem = workload.conic(*parameters)
    for name in ("Moreau", "diffcp"):
        peer = CvxpyLayer(problem, parameters, [variable], solver=name.upper())
        yield name, partial(lambda peer, *data: peer(*data)[0], peer)

    if (qp := workload.qp) and find_spec("qpth"):
        from qpth.qp import QPFunction

        yield "qpth", lambda *data: QPFunction(verbose=-1)(*qp(*data))


def measure(workload: Workload, case: Case, runs: int, patience: float) -> dict[str, list[float]]:
    """Per solver: seconds, the error in v, the relative error in the gradient, and peak MB."""
    guess = GPDCMLayer(workload.problem).solve(*workload.data.values())
    true_v, true_gradients = reference(workload, guess.v, guess.w)
    truth = torch.cat([x.flatten() for x in true_gradients])
    data = [x.detach().to(case.dtype).requires_grad_() for x in workload.data.values()]

    ready = dict(solvers(workload, case))
    times: dict[str, list[float]] = {name: [] for name in ready}
    shared = [x.ndim == len(shape) for x, shape in zip(data, workload.problem.inputs.values())]

    def run(name: str) -> list[float]:
        length = min(case.batch, case.diffcp_slice) if name == "diffcp" else case.batch
        begin, parts, gradients = time.perf_counter(), [], []
        for start in range(0, case.batch, length):
            part = [x if one else x[start : start + length] for x, one in zip(data, shared)]
            v = ready[name](*part)
            gradients.append(torch.autograd.grad(v.square().sum(), data))
            parts.append(v.detach())
        times[name].append(time.perf_counter() - begin)
        miss = torch.cat([torch.stack(x).sum(0).flatten() for x in zip(*gradients)]) - truth
        return [float((torch.cat(parts) - true_v).abs().max()), float(miss.norm() / truth.norm())]

    errors = {name: run(name) for name in ready}
    times = {name: [] for name in ready}  # That was the warm-up.
    peaks = {name: peak_during(partial(run, name)) for name in ready}
    for _ in range(runs):  # In turns, so that a slow spell of the machine hits all alike.
        for name in ready:
            until = min(sum(times[name]) + 0.3, patience)
            while sum(times[name]) < until:
                run(name)
    return {name: [statistics.median(times[name]), *errors[name], peaks[name]] for name in ready}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--workloads", nargs="+", choices=WORKLOADS, default=list(WORKLOADS))
    parser.add_argument("--runs", type=int, default=7, help="turns of 0.3 s or one run each")
    parser.add_argument("--patience", type=float, default=20, help="seconds after which runs stop")
    args = parser.parse_args()
    warnings.filterwarnings("ignore", module="cvxpy|moreau|diffcp|qpth")
    torch.manual_seed(0)

    packages = ("torch", "cvxpylayers", "moreau", "diffcp", "qpth")
    print(", ".join(f"{name} {version(name)}" for name in packages if find_spec(name)))
    print(f"Python {platform.python_version()}, {platform.machine()}, {os.cpu_count()} cores\n")
    print(
        "| Case | Workload | Solver | ms | Times torchgpd's | Error in v | In gradient | Peak MB |"
    )
    print("|---|---|---|--:|--:|--:|--:|--:|")
    for label in args.cases:
        for name in args.workloads:
            case = CASES[label]
            results = measure(
                WORKLOADS[name](case.batch, case.scale), case, args.runs, args.patience
            )
            for solver, (seconds, v_error, gradient_error, peak) in results.items():
                print(
                    f"| {label} | {name} | {solver} | {1e3 * seconds:.1f} "
                    f"| {seconds / results['torchgpd'][0]:.2f} | {v_error:.0e} "
                    f"| {gradient_error:.0e} | {peak:.0f} |",
                    flush=True,
                )


if __name__ == "__main__":
    main()
