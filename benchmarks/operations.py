"""Count the torch operations and the host reads of the README's layer, forward plus backward."""

from typing import Any

import torch
from torch.utils._python_dispatch import TorchDispatchMode

from torchgpd import ConvexProblem, GPDCMLayer

READS = ("_local_scalar_dense", "is_nonzero", "item", "equal", "nonzero")
FIXED = {"early_exit": False, "inner_iterations": 2, "iterations": 20, "on_failure": "ignore"}


class Count(TorchDispatchMode):
    operations = reads = 0

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.operations += 1
        self.reads += op.__name__.partition(".")[0] in READS
        return op(*args, **kwargs or {})


def report(name: str, layer: GPDCMLayer, x: torch.Tensor) -> None:
    layer(x).sum().backward()
    with Count() as count:
        solution = layer.solve(x)
        solution.v.sum().backward()
    print(
        f"{name}: {count.operations} operations, {count.reads} host reads; "
        f"{int(solution.converged.sum())} of {len(x)} converged, "
        f"in up to {int(solution.iterations.max())} steps"
    )


def readme_problem() -> ConvexProblem:
    return ConvexProblem(
        lambda v, x: (v - x).square().sum(),
        lambda v, B: torch.exp(B @ v) <= 2,
        variables={"v": (10,)},
        inputs={"x": (10,)},
        params={"B": torch.nn.Parameter(torch.randn(5, 10))},
    )


def main() -> None:
    torch.manual_seed(0)
    problem = readme_problem()
    x = torch.nn.Linear(32, 10)(torch.randn(64, 32)).detach().requires_grad_()
    report("compiled", GPDCMLayer(problem, engine="compiled"), x)
    report("torch", GPDCMLayer(problem, engine="torch"), x)
    report("fixed", GPDCMLayer(problem, **FIXED), x)  # type: ignore[arg-type]


if __name__ == "__main__":
    main()
