"""Solve the QPs of Maros and Meszaros at default options beside Clarabel, and judge by KKT.

The folder holds .mat files as in qpsolvers/maros_meszaros_qpbenchmark: minimise x'Px / 2 + q'x
with l <= Ax <= u, where the last n rows are bounds and 1e20 is infinity.
"""

import argparse
import statistics
import time
from pathlib import Path

import clarabel
import numpy as np
import scipy.sparse as sp
import torch
from scipy.io import loadmat
from torch import Tensor

from torchgpd import ConvexProblem, GPDCMLayer
from torchgpd.prox import Box

INFINITE = 9e19


class QP:
    def __init__(self, path: Path) -> None:
        data = loadmat(path)
        self.P, A = sp.csr_array(data["P"], dtype=float), sp.csr_array(data["A"], dtype=float)
        self.q, low, high = (data[name].ravel().astype(float) for name in "qlu")
        low, high = np.where(low < -INFINITE, -np.inf, low), np.where(high > INFINITE, np.inf, high)
        self.n = n = len(self.q)
        self.lower, self.upper, A, low, high = low[-n:], high[-n:], A[:-n], low[:-n], high[:-n]
        equal = low == high
        below, above = ~equal & np.isfinite(high), ~equal & np.isfinite(low)
        self.A, self.b = A[equal], high[equal]
        self.G, self.h = (
            sp.vstack([A[below], -A[above]], format="csr"),
            np.r_[high[below], -low[above]],
        )

    def layer(self) -> GPDCMLayer:
        def tensor(matrix: sp.csr_array) -> Tensor:
            entries = matrix.tocoo()
            indices = torch.tensor(np.stack([entries.row, entries.col]))
            return torch.sparse_coo_tensor(
                indices, entries.data, matrix.shape, check_invariants=True
            ).coalesce()

        P, A, G = map(tensor, (self.P, self.A, self.G))
        q, b, h, lower, upper = map(torch.tensor, (self.q, self.b, self.h, self.lower, self.upper))
        problem = ConvexProblem(
            lambda x: x @ (P @ x) / 2 + q @ x,
            lambda x: [A @ x == b, G @ x <= h],
            variables={"x": (self.n,)},
            sets={"x": Box(lower, upper)},
        )
        return GPDCMLayer(problem, on_failure="ignore")

    def clarabel_seconds(self) -> float:
        eye, low, high = (
            sp.eye_array(self.n, format="csr"),
            np.isfinite(self.lower),
            np.isfinite(self.upper),
        )
        rows = sp.csc_matrix(sp.vstack([self.A, self.G, eye[high], -eye[low]]))
        sides = np.r_[self.b, self.h, self.upper[high], -self.lower[low]]
        cones = [
            clarabel.ZeroConeT(len(self.b)),
            clarabel.NonnegativeConeT(len(sides) - len(self.b)),
        ]
        settings = clarabel.DefaultSettings()
        settings.verbose = False
        begin = time.perf_counter()
        clarabel.DefaultSolver(
            sp.csc_matrix(sp.triu(self.P)), self.q, rows, sides, cones, settings
        ).solve()
        return time.perf_counter() - begin

    def kkt_error(self, x: np.ndarray, w: np.ndarray) -> float:
        """The largest of the primal residual, the dual residual and the gap, each relative."""

        def size(*vectors: np.ndarray) -> float:
            return max(np.abs(y).max(initial=0) for y in vectors)

        y, z = w[: len(self.b)], w[len(self.b) :]
        forces = self.P @ x, self.q, self.A.T @ y + self.G.T @ z
        gradient, slack = sum(forces), self.h - self.G @ x
        held = ((x <= self.lower) & (gradient > 0)) | ((x >= self.upper) & (gradient < 0))
        outside = self.A @ x - self.b, slack.clip(max=0), x - x.clip(self.lower, self.upper)
        primal = size(*outside) / (1 + size(x, self.A @ x, self.G @ x))
        dual = size(gradient * ~held, z.clip(max=0)) / (1 + size(*forces))
        gap = abs(z @ slack - y @ outside[0]) / (1 + abs(x @ forces[0]) + abs(self.q @ x))
        return max(primal, dual, gap)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--only", nargs="+", help="the names of some problems")
    parser.add_argument("--skip", nargs="+", default=[], help="the names of some to leave out")
    args = parser.parse_args()
    right, wrong, ratios = [], 0, []
    print(
        "| Problem | n | Method | Status | Steps | KKT error | First call, s | Next, s | "
        "Clarabel, s |"
    )
    print("|---|--:|---|--:|--:|--:|--:|--:|--:|")
    for path in sorted(args.folder.glob("*.mat")):
        if path.stem in args.skip or (args.only and path.stem not in args.only):
            continue
        qp = QP(path)
        layer, times = qp.layer(), list[float]()
        while len(times) < 2:
            begin = time.perf_counter()
            solution = layer.solve()
            times += [time.perf_counter() - begin] * (1 + (time.perf_counter() - begin > 5))
        error, peer = qp.kkt_error(solution.v.numpy(), solution.w.numpy()), qp.clarabel_seconds()
        right.append(bool(solution.converged) and error < 1e-6)
        wrong += bool(solution.converged) and not right[-1]
        ratios += [times[1] / peer] * (qp.n > 500)
        print(
            f"| {path.stem} | {qp.n} | {solution.method} | {int(solution.status)} "
            f"| {int(solution.iterations)} | {error:.0e} | {times[0]:.2f} | {times[1]:.2f} | "
            f"{peer:.3f} |",
            flush=True,
        )
    print(
        f"\n{sum(right)} of {len(right)} converged and are right; {wrong} converged and are wrong."
    )
    if ratios:
        print(
            f"Above 500 variables: {statistics.geometric_mean(ratios):.1f} times Clarabel's time."
        )


if __name__ == "__main__":
    main()
