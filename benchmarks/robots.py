"""Solve real control problems of robots in both dtypes, and compare the costs with Clarabel's.

The .npz file has the problems of qpsolvers/mpc_qpbenchmark, with keys such as NAME/P: minimise
x'Px / 2 + q'x with Gx <= h, and with Ax = b and lb <= x <= ub where they are present.
"""

import argparse
from pathlib import Path

import cvxpy as cp
import numpy as np
import torch
from torch import Tensor

from torchgpd import ConvexProblem, GPDCMLayer


def rows(x: Tensor | cp.Variable, data: dict) -> list:
    found = [data["G"] @ x <= data["h"]]
    found += [data["A"] @ x == data["b"]] if "A" in data else []
    return found + ([x >= data["lb"], x <= data["ub"]] if "lb" in data else [])


def solve(arrays: dict[str, np.ndarray], dtype: torch.dtype) -> tuple[bool, np.ndarray]:
    data = {name: torch.tensor(x).to(dtype) for name, x in arrays.items()}
    problem = ConvexProblem(
        lambda x: x @ data["P"] @ x / 2 + data["q"] @ x,
        lambda x: rows(x, data),
        variables={"x": data["q"].shape},
    )
    solution = GPDCMLayer(problem, on_failure="ignore").solve()
    return bool(solution.converged), solution.v.double().numpy()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", type=Path)
    problems: dict[str, dict[str, np.ndarray]] = {}
    for key, array in np.load(parser.parse_args().path).items():
        name, part = key.split("/")
        problems.setdefault(name, {})[part] = array
    for dtype in (torch.float64, torch.float32):
        count, gaps = 0, []
        for data in problems.values():
            x = cp.Variable(len(data["q"]))
            cost = cp.quad_form(x, data["P"], assume_PSD=True) / 2 + data["q"] @ x
            best = cp.Problem(cp.Minimize(cost), rows(x, data)).solve(
                cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12, tol_feas=1e-12
            )
            converged, x.value = solve(data, dtype)
            count += converged
            gaps.append(abs(cost.value - best) / (1 + abs(best)))
        print(
            f"{dtype}: {count} of {len(problems)} converged; "
            f"the cost is within {max(gaps):.0e} of Clarabel's"
        )


if __name__ == "__main__":
    main()
