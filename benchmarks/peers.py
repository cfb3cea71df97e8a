"""Time forward plus backward beside Moreau, diffcp, qpth and ProxSuite, as a Markdown table."""

import argparse
import os
import platform
import statistics
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

import cvxpy as cp
import matplotlib.pyplot as plt
import torch
from cvxpylayers.torch import CvxpyLayer
from reference import conic_reference, polished_reference
from resident import peak_during
from tasks import DIRECT, TASKS
from torch import Tensor
from workloads import DENSE, SUITE, Workload

from torchgpd import ConvexProblem, GPDCMLayer, MinMaxProblem
from torchgpd.cvxpy import CvxpyLayer as Translated

Solver = Callable[..., Tensor]
PEERS = ("Moreau", "diffcp", "qpth", "ProxSuite")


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


#: Variations of the dense workloads.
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


class Result(NamedTuple):
    seconds: float
    first_call: float
    v_error: float
    #: Relative.
    gradient_error: float
    megabytes: float


def _joined(parts: Any, batch: int, count: int | None) -> Tensor:
    parts = [parts] if isinstance(parts, Tensor) else parts[:count]
    return torch.cat([x.reshape(batch, -1) for x in parts], -1)


def solvers(
    workload: Workload, case: Case, args: argparse.Namespace
) -> Iterator[tuple[str, Solver]]:
    layer, start = GPDCMLayer(workload.problem, tol=case.tol).to(args.device, case.dtype), None
    if case.warm:
        *same, last = (x.to(args.device) for x in workload.data.values())
        start = layer.solve(*same, last * (1 + 0.01 * torch.randn_like(last)))
    yield "torchgpd", partial(layer, start=start)
    if args.compile:
        yield "compiled", partial(torch.compile(layer, fullgraph=True), start=start)
    if args.torch:
        yield (
            "torch engine",
            partial(GPDCMLayer(layer.problem, tol=case.tol, engine="torch"), start=start),
        )

    parameters = [cp.Parameter(shape) for shape in workload.problem.inputs.values()]
    variables, problem = workload.conic(*parameters)
    if args.translated:
        yield "translated", Translated(problem, parameters, variables, tol=case.tol)
    for name in {"Moreau", "diffcp"} & set(args.peers):
        yield name, CvxpyLayer(problem, parameters, variables, solver=name.upper())
    if (qp := workload.qp) and "qpth" in args.peers and find_spec("qpth"):
        from qpth.qp import QPFunction

        yield "qpth", lambda *data: QPFunction(verbose=-1)(*(x.to(args.device) for x in qp(*data)))
    if qp and "ProxSuite" in args.peers and find_spec("proxsuite"):
        yield "ProxSuite", lambda *data: _proxsuite(*qp(*data))


def _proxsuite(Q: Tensor, p: Tensor, G: Tensor, h: Tensor, A: Tensor, b: Tensor) -> Tensor:
    from proxsuite.torch.qplayer import QPFunction

    Q, p, G, h, A, b = (x.cpu() for x in (Q, p, G, h, A, b))
    return QPFunction()(Q, p, A, b, G, torch.full_like(h, -1e20), h)[0]


def measure(workload: Workload, case: Case, args: argparse.Namespace) -> dict[str, Result]:
    data = [x.detach().to(args.device, case.dtype).requires_grad_() for x in workload.data.values()]
    ready, size = dict(solvers(workload, case, args)), len(data[-1])
    times: dict[str, list[float]] = {name: [] for name in ready}
    shared = [x.ndim == len(shape) for x, shape in zip(data, workload.problem.inputs.values())]

    def run(name: str) -> tuple[Tensor, list[Tensor]]:
        length = min(size, case.diffcp_slice) if name == "diffcp" else size
        begin, parts, gradients = time.perf_counter(), [], []
        for start in range(0, size, length):
            part = (
                data
                if length == size
                else [x if one else x[start : start + length] for x, one in zip(data, shared)]
            )
            v = _joined(ready[name](*part), len(part[-1]), workload.outputs)
            gradients.append(torch.autograd.grad(v.square().sum(), data))
            parts.append(v.detach().cpu())  # This also waits for a GPU.
        times[name].append(time.perf_counter() - begin)
        return torch.cat(parts), [torch.stack(x).sum(0).cpu() for x in zip(*gradients)]

    answers = {name: run(name) for name in ready}
    first = {name: spent.pop() for name, spent in times.items()}
    peaks = {name: peak_during(partial(run, name)) for name in ready}
    for _ in range(args.runs):  # In turns, so that a slow spell of the machine hits all alike.
        for name in ready:
            until = min(sum(times[name]) + 0.3, args.patience)
            while sum(times[name]) < until:
                run(name)

    named = isinstance(workload.problem, ConvexProblem | MinMaxProblem)
    reference = conic_reference if named else polished_reference
    workload.problem.cpu()
    errors = reference(workload)
    return {
        name: Result(
            statistics.median(times[name]), first[name], *errors(*answers[name]), peaks[name]
        )
        for name in ready
    }


def plot(ratios: Sequence[tuple[str, float]], path: Path) -> None:
    names, values = zip(*ratios)
    figure, axes = plt.subplots(figsize=(7, 1 + 0.27 * len(names)), layout="constrained")
    colours = ["tab:blue" if x >= 1 else "tab:red" for x in values]
    bars = axes.barh(names, [x - 1 for x in values], left=1, color=colours)
    axes.bar_label(bars, [f"{x:.2g}" for x in values], padding=3)
    axes.axvline(1, color="black", linewidth=0.8)
    limits = min(1, min(values) / 2), 2 * max(values)
    axes.set(xscale="log", xlim=limits, ylabel="workload and size, batch")
    axes.xaxis.set_major_formatter("{x:g}")
    axes.xaxis.set_minor_formatter("")
    axes.set_xlabel("torchgpd's speed over Moreau's, forward plus backward")
    axes.invert_yaxis()
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workloads", nargs="+", help="names or their beginnings, or groups")
    parser.add_argument(
        "--cases", nargs="+", choices=CASES, help="vary the dense workloads instead"
    )
    parser.add_argument("--peers", nargs="+", choices=PEERS, default=PEERS)
    parser.add_argument("--compile", action="store_true", help="also time it under torch.compile")
    parser.add_argument("--torch", action="store_true", help="also time the torch engine")
    parser.add_argument("--translated", action="store_true", help="also time torchgpd.cvxpy")
    parser.add_argument("--device", default="cpu", help="cuda has not been run")
    parser.add_argument("--plot", type=Path, help="where to draw the speeds over Moreau's")
    parser.add_argument("--runs", type=int, default=7, help="turns of 0.3 s or one run each")
    parser.add_argument("--patience", type=float, default=20, help="seconds after which runs stop")
    args = parser.parse_args()
    warnings.filterwarnings("ignore", module="cvxpy|moreau|diffcp|qpth")
    torch.manual_seed(0)

    packages = ("torch", "cvxpylayers", "moreau", "diffcp", "qpth", "proxsuite", "numba")
    print(", ".join(f"{name} {version(name)}" for name in packages if find_spec(name)))
    print(f"Python {platform.python_version()}, {platform.machine()}, {os.cpu_count()} cores\n")
    print(
        "| Workload, batch | Solver | ms | Times torchgpd's | First call, s | Error in v | In "
        "gradient | Peak MB |"
    )
    print("|---|---|--:|--:|--:|--:|--:|--:|")
    groups = SUITE | {"tasks": TASKS, "direct": DIRECT}
    jobs = [(group, name, make, Case()) for group, x in groups.items() for name, make in x.items()]
    if args.cases:
        cases = [(label, CASES[label]) for label in args.cases]
        jobs = [
            ("dense", f"{name}, {label}", partial(make, x.batch, x.scale), x)
            for label, x in cases
            for name, make in DENSE.items()
        ]
    ratios = []
    for group, name, make, case in jobs:
        if args.workloads and not any(x == group or name.startswith(x) for x in args.workloads):
            continue
        results = measure(make(), case, args)
        for solver, x in results.items():
            print(
                f"| {name} | {solver} | {1e3 * x.seconds:.1f} | "
                f"{x.seconds / results['torchgpd'].seconds:.2f} "
                f"| {x.first_call:.2f} | {x.v_error:.0e} | {x.gradient_error:.0e} | "
                f"{x.megabytes:.0f} |",
                flush=True,
            )
        if "Moreau" in results:
            ratios.append((name, results["Moreau"].seconds / results["torchgpd"].seconds))
    if ratios:
        mean = statistics.geometric_mean(x for _, x in ratios)
        print(f"\nOver Moreau, by geometric mean: {mean:.1f}")
    if args.plot:
        plot(ratios, args.plot)


if __name__ == "__main__":
    main()
