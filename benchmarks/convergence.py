"""Count the samples that converge on flat problems with cones, in both dtypes."""

import argparse
import time
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from scipy.linalg import solve_discrete_are
from tasks import TASKS
from torch import Tensor
from workloads import Data, problem_of, tensors_of

from torchgpd import ConvexProblem, GPDCMLayer


def inpainting(batch: int, seed: int = 0, side: int = 20) -> tuple[ConvexProblem, Data]:
    """The image of least total variation that has the known half of the pixels."""
    rng, (i, j) = np.random.default_rng(seed), np.indices((side, side)) / side
    centres, levels = rng.random((2, batch, 4, 1, 1)), rng.random((batch, 4, 1, 1))
    image = (levels * (np.hypot(i - centres[0], j - centres[1]) < 0.3)).sum(1)
    data = tensors_of(known=1.0 * (rng.random(image.shape) < 0.5), image=image)

    def variation(U: Tensor) -> Tensor:
        return torch.stack([U.diff(dim=0)[:, :-1], U.diff(dim=1)[:-1]]).norm(dim=0).sum()

    def rows(U: Tensor, known: Tensor, image: Tensor) -> Tensor:
        return known * U == known * image

    return problem_of({"U": (side, side)}, data, variation, rows), data


def regulator(batch: int, seed: int = 0, states: int = 4) -> tuple[ConvexProblem, Data]:
    """The linear-quadratic regulator as a semidefinite program. Q and R are identities."""
    rng = np.random.default_rng(seed)
    data = tensors_of(
        A=rng.normal(size=(batch, states, states)) / states**0.5,
        B=rng.normal(size=(batch, states, 2)),
    )

    def rows(P: Tensor, A: Tensor, B: Tensor) -> list[Tensor]:
        top = torch.cat([torch.eye(2) + B.T @ P @ B, B.T @ P @ A], 1)
        bottom = torch.cat([A.T @ P @ B, torch.eye(states) + A.T @ P @ A - P], 1)
        return [torch.linalg.eigvalsh(M)[0] >= 0 for M in (P, torch.cat([top, bottom]))]

    return problem_of({"P": (states, states)}, data, lambda P: -P.trace(), rows), data


def riccati_error(P: Tensor, data: Data) -> Tensor:
    """Relative, against SciPy's solution of the Riccati equation."""
    systems = zip(*(x.double().numpy() for x in data.values()))
    truth = [solve_discrete_are(A, B, np.eye(len(A)), np.eye(2)) for A, B in systems]
    return (P - (exact := torch.tensor(np.stack(truth)))).norm(dim=(1, 2)) / exact.norm(dim=(1, 2))


def _task(make: Callable, batch: int, seed: int) -> tuple[ConvexProblem, Data]:
    task = make(batch=batch, seed=seed)
    return task.problem, task.data


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=1000, help="a tenth for the last two problems")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", nargs="+", default=[""], help="beginnings of names")
    parser.add_argument("--engine", choices=("compiled", "torch"), default="compiled")
    args = parser.parse_args()
    jobs = {name.rpartition(",")[0]: partial(_task, x, args.count) for name, x in TASKS.items()}
    jobs |= {x.__name__: partial(x, args.count // 10) for x in (inpainting, regulator)}
    print("| Problem | dtype | Samples | Converged | Most steps | s | Error |")
    print("|---|---|--:|--:|--:|--:|--:|")
    for name in (name for name in jobs if name.startswith(tuple(args.only))):
        problem, drawn = jobs[name](args.seed)
        for dtype in (torch.float64, torch.float32):
            data, begin = {key: x.to(dtype) for key, x in drawn.items()}, time.perf_counter()
            x = GPDCMLayer(problem, on_failure="ignore", engine=args.engine).solve(**data)  # type: ignore[arg-type]
            seconds, error = time.perf_counter() - begin, ""
            if x.variables and name == "regulator":
                error = f"{(riccati_error(x.variables['P'], data) * x.converged).max():.0e}"
            print(
                f"| {name} | {str(dtype)[6:]} | {len(x.status)} | {int(x.converged.sum())} "
                f"| {int(x.iterations.max())} | {seconds:.1f} | {error} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
