"""What a fixed count costs: torch operations, reads by the host, and the steps that it needs.

A step's operations are the difference between two counts of steps, and "Besides" is the rest of a
call, forward plus backward. Both are for one sample, since a CPU takes a large batch in parts.
"""

import argparse
import statistics
import time
from collections.abc import Callable, Iterator
from functools import partial
from importlib.util import find_spec
from typing import Any

import torch
from tasks import TASKS
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from workloads import SUITE, dc3, paper, safety_filter

from torchgpd import ConvexProblem, GPDCMLayer, SaddleProblem

#: `lift_fresh` is a blocking copy from the host on CUDA, and decompositions check their result.
READS = ("_local_scalar_dense", "is_nonzero", "item", "equal", "nonzero", "lift_fresh")
READS_IN_NAME = ("eig", "svd", "check_errors")
FIXED: dict[str, Any] = {"early_exit": False, "iterations": 20, "on_failure": "ignore"}
#: The two counts differ by whole rounds.
FEW, MORE = 1, 13
#: Problems with more variables than this take minutes when they are dense.
DENSE_ENOUGH = 2000


class Count(TorchDispatchMode):
    operations = reads = 0

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = op.__name__.partition(".")[0]
        self.operations += 1
        self.reads += name in READS or any(x in name for x in READS_IN_NAME)
        return op(*args, **kwargs or {})


def readme_problem() -> ConvexProblem:
    return ConvexProblem(
        lambda v, x: (v - x).square().sum(),
        lambda v, B: torch.exp(B @ v) <= 2,
        variables={"v": (10,)},
        inputs={"x": (10,)},
        params={"B": torch.nn.Parameter(torch.randn(5, 10))},
    )


def train(layer: GPDCMLayer, data: list[Tensor]) -> None:
    """Copying a gradient to the host waits for a GPU."""
    torch.autograd.grad(layer.solve(*data).v.square().sum(), data)[0].cpu()


def counted(problem: SaddleProblem, data: list[Tensor], **options: Any) -> tuple[float, float, int]:
    """The operations of a step, those of a call besides, and the reads of a call."""
    layer, counts = GPDCMLayer(problem, **FIXED | options), []
    for layer.iterations in (FEW, FEW, MORE):  # The first call records the functions.
        with Count() as count:
            train(layer, data)
        counts.append(count)
    step = (counts[2].operations - counts[1].operations) / (MORE - FEW)
    return step, counts[1].operations - FEW * step, counts[2].reads


def problems() -> Iterator[tuple[str, SaddleProblem, list[Tensor], int]]:
    """With their names and data, and the count of steps in which they should converge."""
    torch.manual_seed(0)
    yield "README, 64", readme_problem(), [torch.nn.Linear(32, 10)(torch.randn(64, 32))], 20
    for group, steps in (*((x, 30) for x in SUITE.values()), (TASKS, 50)):
        for name, make in group.items():
            workload = make()
            yield name, workload.problem, list(workload.data.values()), steps


def print_counts(names: list[str] | None) -> None:
    print("| Workload, batch | Operations a step | Besides | Reads | Count | Converged | Needs |")
    print("|---|--:|--:|--:|--:|--:|--:|")
    for name, problem, data, steps in problems():
        if (names and not name.startswith(tuple(names))) or problem.n > DENSE_ENOUGH:
            continue
        one = [x[:1] if x.ndim > len(y) else x for x, y in zip(data, problem.inputs.values())]
        step, besides, reads = counted(problem, [x.detach().requires_grad_() for x in one])
        found = GPDCMLayer(problem, steps, early_exit=False, on_failure="ignore").solve(*data)
        converged = f"{int(found.converged.sum())} of {found.status.numel()}"
        print(
            f"| {name} | {step:.0f} | {besides:.0f} | {reads} | {steps} | {converged} | "
            f"{int(found.iterations.max())} |",
            flush=True,
        )


def in_turns(*calls: Callable[[], Any], runs: int = 3) -> list[float]:
    """The median seconds of each, after a first call."""

    def seconds(call: Callable[[], Any]) -> float:
        start = time.perf_counter()
        call()
        return time.perf_counter() - start

    _, *times = ([seconds(call) for call in calls] for _ in range(1 + runs))
    return [statistics.median(column) for column in zip(*times)]


def print_times(device: str, batch: int) -> None:
    def peer(qp: Any, data: list[Tensor]) -> None:
        from qpth.qp import QPFunction

        torch.autograd.grad(
            QPFunction(verbose=-1)(*(x.to(device) for x in qp(*data))).square().sum(), data
        )[0].cpu()

    print("| Forward plus backward | Fixed count, ms | Beside | Its ms | Ratio |")
    print("|---|--:|---|--:|--:|")
    cases = [
        (f"dc3, {batch}", dc3(batch), "auto"),
        (f"filter, {batch}", safety_filter(batch), "auto"),
    ]
    for name, x, method in cases + [(x, paper(128), x) for x in ("paper", "matrix_free")]:
        data = [y.to(device).requires_grad_() for y in x.data.values()]
        qp = x.qp if find_spec("qpth") else None
        fixed = GPDCMLayer(x.problem.to(device), method=method, **FIXED)  # type: ignore[arg-type]
        early = GPDCMLayer(x.problem, method=method, **FIXED | {"early_exit": True})  # type: ignore[arg-type]
        other = partial(peer, qp, data) if qp else partial(train, early, data)
        ours, theirs = in_turns(partial(train, fixed, data), other)
        beside = "qpth" if qp else "early exit"
        print(
            f"| {name} | {1e3 * ours:.0f} | {beside} | {1e3 * theirs:.0f} | {ours / theirs:.2f} |"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workloads", nargs="+", help="the beginnings of their names")
    parser.add_argument("--times", action="store_true", help="time 20 steps instead")
    parser.add_argument("--device", default="cpu", help="for the times; cuda has not been run")
    parser.add_argument("--batch", type=int, default=1024, help="for the times beside qpth")
    args = parser.parse_args()
    print_times(args.device, args.batch) if args.times else print_counts(args.workloads)


if __name__ == "__main__":
    main()
