"""Run every method on the instances that Wang and Gong published, and print a Markdown table."""

import argparse
import math
import statistics
import timeit
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchgpd import GPDCMLayer, SaddleProblem

METHODS: tuple[Any, ...] = ("curvature", "matrix_free", "paper", "arrow_hurwicz", "pdhgm")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", type=Path, help="an .npz file with A, a, B, b, C, c, v and w")
    parser.add_argument("--steps", type=int, default=4000)
    args = parser.parse_args()
    data = {name: torch.tensor(x) for name, x in np.load(args.path).items()}
    v, w = data.pop("v"), data.pop("w")
    problem = SaddleProblem(
        lambda v, B, b: torch.exp(B @ v) - b,
        v.shape[1],
        f=lambda v, A, a: (A @ v - a).square().sum(),
        g=lambda w, C, c: (C @ w - c).square().sum(),
        inputs={name: x.shape[1:] for name, x in data.items()},
    )
    starts = {"default": None, "paper's": (torch.full_like(v, 2), torch.ones_like(w))}
    marks = sorted({k for k in (20, 100, 1000) if k < args.steps} | {args.steps})
    most = math.ceil(0.75 * len(v))

    print(f"Instances within 1e-6 of the known solution, of {len(v)}, at tol=1e-11.\n")
    columns = " | ".join(f"{k} steps" for k in marks)
    print(f"| Method | Start | {columns} | Steps to {most} | Seconds |")
    print("|---|---|" + "--:|" * (len(marks) + 2))
    for method in METHODS:
        for name, start in starts.items():
            layer = GPDCMLayer(problem, args.steps, method=method, tol=1e-11, on_failure="ignore")
            history = layer.solve(*data.values(), start=start, history=True).history
            assert history is not None
            distance = ((history.v - v).norm(dim=-1) + (history.w - w).norm(dim=-1)) / 2
            solved = (distance < 1e-6).sum(1)
            cells = [str(int(solved[:k][-1])) for k in marks] + ["never", ""]
            if solved.max() >= most:
                layer.iterations = int((solved >= most).nonzero()[0]) + 1
                run = partial(layer, *data.values(), start=start)
                seconds = statistics.median(timeit.repeat(run, number=1, repeat=3))
                cells[-2:] = str(layer.iterations), f"{seconds:.3g}"
            print(f"| `{method}` | {name} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
