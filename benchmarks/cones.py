"""Solve cone programs at default options beside Clarabel, and judge them by their known optima.

Each .npz file in the folder says: minimise c'x with Ax + b in the cones that `kinds` and `sizes`
list, where A has `value` at `row` and `col`. `best` is the optimum: `inf` if there is no feasible
point, and `-inf` if there is no bound.
"""

import argparse
import itertools
import statistics
import time
from collections.abc import Iterator
from pathlib import Path

import clarabel
import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from torchgpd import ConvexProblem, GPDCMLayer, Solution, Status

#: The published optima have six or seven digits.
RIGHT = 2e-6
#: A time is the median of this many calls.
REPEATS = 3


class Program:
    def __init__(self, path: Path) -> None:
        data = np.load(path)
        self.c, self.b, self.best = data["c"], data["b"], float(data["best"])
        shape = len(self.b), len(self.c)
        self.A = sp.csr_array((data["value"], (data["row"], data["col"])), shape=shape)
        self.cones = list(zip(data["kinds"].tolist(), data["sizes"].tolist()))

    def groups(self) -> Iterator[tuple[str, np.ndarray]]:
        """Equal cones in a row, with the rows of each."""
        start = 0
        for (kind, size), same in itertools.groupby(self.cones):
            count, length = len([*same]), size
            yield kind, start + np.arange(count * length).reshape(count, length)
            start += count * length

    def layer(self) -> GPDCMLayer:
        def part(rows: np.ndarray) -> tuple[Tensor, Tensor]:
            A = self.A[rows.ravel()].tocoo()
            indices = torch.tensor(np.stack([A.row, A.col]))
            matrix = torch.sparse_coo_tensor(indices, A.data, A.shape, check_invariants=True)
            return matrix.coalesce(), torch.tensor(self.b[rows])

        c, parts = torch.tensor(self.c), [(kind, *part(rows)) for kind, rows in self.groups()]
        problem = ConvexProblem(
            lambda x: c @ x,
            lambda x: [_inside(kind, (A @ x).view_as(b) + b) for kind, A, b in parts],
            variables={"x": self.c.shape},
        )
        return GPDCMLayer(problem, on_failure="ignore")

    def violation(self, x: np.ndarray) -> float:
        """The largest, relative to the terms of all rows."""
        s, worst = self.A @ x + self.b, 0.0
        for kind, rows in self.groups():
            y, order = s[rows], round(rows.shape[1] ** 0.5)
            if kind == "psd":
                y = np.linalg.eigvalsh(y.reshape(-1, order, order))
            elif kind == "second_order":
                y = y[:, 0] - np.linalg.norm(y[:, 1:], axis=1)
            elif kind == "exponential":
                y = y[:, 0] - np.exp(y[:, 2])
            worst = max(worst, (np.abs(y) if kind == "zero" else -y).max(initial=0))
        return worst / (abs(self.A) @ np.abs(x) + np.abs(self.b)).max()

    def judge(self, solution: Solution) -> tuple[bool, float]:
        """Whether the verdict is right, and the error of the point."""
        if not np.isfinite(self.best):
            return bool(solution.status == Status.DIVERGING), 0.0
        x = solution.v.numpy()
        error = max(abs(self.c @ x - self.best) / max(1, abs(self.best)), self.violation(x))
        return bool(solution.converged) and error < RIGHT, error

    def clarabel_seconds(self) -> float:
        rows, scales, cones = [], [], []
        for kind, group in self.groups():
            size, order = group.shape[1], round(group.shape[1] ** 0.5)
            picked, scale = np.arange(size), np.ones(size)
            if kind == "psd":
                i, j = np.tril_indices(order)
                picked, scale = i * order + j, np.where(i == j, 1, 2**0.5)
            elif kind == "exponential":
                picked = picked[::-1]
            cone = {
                "zero": clarabel.ZeroConeT(size),
                "nonnegative": clarabel.NonnegativeConeT(size),
                "second_order": clarabel.SecondOrderConeT(size),
                "psd": clarabel.PSDTriangleConeT(order),
                "exponential": clarabel.ExponentialConeT(),
            }[kind]
            rows.append(group[:, picked].ravel())
            scales += [scale] * len(group)
            cones += [cone] * len(group)
        index, scale = np.concatenate(rows), np.concatenate(scales)
        A, b = sp.csc_matrix(sp.diags_array(-scale) @ self.A[index]), scale * self.b[index]
        settings, P = clarabel.DefaultSettings(), sp.csc_matrix((len(self.c),) * 2)
        settings.verbose = False
        begin = time.perf_counter()
        clarabel.DefaultSolver(P, self.c, A, b, cones, settings).solve()
        return time.perf_counter() - begin


def _inside(kind: str, s: Tensor) -> Tensor:
    if kind == "psd":
        return torch.linalg.eigvalsh(s.unflatten(1, (round(s.shape[1] ** 0.5), -1))) >= 0
    if kind == "second_order":
        return s[:, 1:].norm(dim=1) <= s[:, 0]
    if kind == "exponential":  # Other rows pin the middle entry to 1.
        return s[:, 2].exp() <= s[:, 0]
    return s == 0 if kind == "zero" else s >= 0


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--only", nargs="+", help="the names of some programs")
    args = parser.parse_args()
    right, wrong, ratios = [], 0, []
    print("| Program | n | Status | Steps | Error | First call, s | Next, s | Clarabel, s |")
    print("|---|--:|---|--:|--:|--:|--:|--:|")
    for path in sorted(args.folder.glob("*.npz")):
        if args.only and path.stem not in args.only:
            continue
        program, times = Program(path), []
        layer = program.layer()
        for _ in range(1 + REPEATS):
            begin = time.perf_counter()
            solution = layer.solve()
            times.append(time.perf_counter() - begin)
        (ok, error), own = program.judge(solution), statistics.median(times[1:])
        peer = statistics.median(program.clarabel_seconds() for _ in range(REPEATS))
        right.append(ok)
        wrong += not ok and int(solution.status) != Status.MAX_ITERATIONS
        ratios.append(own / peer)
        print(
            f"| {path.stem} | {len(program.c)} | {Status(int(solution.status)).name} "
            f"| {int(solution.iterations)} | {error:.0e} | {times[0]:.2f} | {own:.4f} "
            f"| {peer:.4f} |",
            flush=True,
        )
    print(f"\n{sum(right)} of {len(right)} are right, and {int(wrong)} have a wrong verdict.")
    print(f"{statistics.geometric_mean(ratios):.1f} times Clarabel's time.")


if __name__ == "__main__":
    main()
