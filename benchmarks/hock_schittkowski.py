"""Solve problems of Hock and Schittkowski (1981) from their own starts, beside IPOPT's costs.

The JSON file maps each name to formulas in `x` (`cost`, and the lists `zero` and `nonnegative`),
the lists `start`, `lower` and `upper`, and IPOPT's `best` cost and its `steps`. An answer that is
converged at a higher cost is a fault only if SciPy's SLSQP improves on it within a small box.
"""

import argparse
import json
import math
from collections import Counter
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor

from torchgpd import GPDCMLayer, NonlinearProblem, Solution, Status

#: A cost within this share of IPOPT's is as good. IPOPT widens each bound by 1e-8.
AS_GOOD = 1e-6
#: The half-width of the box, relative to each entry.
NEARBY = 1e-3


def formula(source: str, x: Any, library: Any = torch) -> Any:
    scope = {name: getattr(library, name) for name in ("sin", "cos", "exp", "log", "sqrt")}
    return eval(source, scope | {"x": x})


def bounds(case: dict[str, Any]) -> list[list[float]]:
    ends = (case["lower"], -math.inf), (case["upper"], math.inf)
    return [[default if x is None else x for x in given] for given, default in ends]


def solve(case: dict[str, Any]) -> Solution:
    start, lower, upper = torch.tensor([case["start"], *bounds(case)], dtype=torch.float64)

    def constraints(x: Tensor) -> list[Tensor]:
        rows = [formula(row, x) == 0 for row in case["zero"]]
        return [
            *rows,
            *(formula(row, x) >= 0 for row in case["nonnegative"]),
            x >= lower,
            x <= upper,
        ]

    problem = NonlinearProblem(
        lambda x: formula(case["cost"], x), constraints, variables={"x": start.shape}
    )
    return GPDCMLayer(problem, on_failure="ignore").solve(start={"x": start})


def is_local_minimum(case: dict[str, Any], x: np.ndarray, cost: float) -> bool:
    room, (lower, upper) = NEARBY * (1 + np.abs(x)), bounds(case)
    box = np.maximum(lower, x - room), np.minimum(upper, x + room)
    rows = [
        {"type": kind, "fun": lambda y, row=row: formula(row, y, np)}
        for kind, name in (("eq", "zero"), ("ineq", "nonnegative"))
        for row in case[name]
    ]
    found = minimize(
        lambda y: formula(case["cost"], y, np),
        np.random.default_rng(0).uniform(*box),
        method="SLSQP",
        bounds=np.transpose(box),
        constraints=rows,
        tol=1e-12,
    )
    return not (found.success and found.fun < cost - 1e-8 * (1 + abs(cost)))


def judge(case: dict[str, Any], solution: Solution) -> str:
    if not solution.converged:
        return "falsely diverging" if solution.status == Status.DIVERGING else "unconverged"
    cost = float(formula(case["cost"], solution.v))
    if not is_local_minimum(case, solution.v.numpy(), cost):
        return "converged at no local minimum"
    is_good = cost <= case["best"] + AS_GOOD * (1 + abs(case["best"]))
    return "as good as IPOPT" if is_good else "at a worse local minimum"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", type=Path)
    tally, steps = Counter[str](), []
    for name, case in json.loads(parser.parse_args().path.read_text()).items():
        solution = solve(case)
        tally[outcome := judge(case, solution)] += 1
        steps.append((int(solution.iterations), case["steps"]))
        print(f"{name}: {outcome}, in {steps[-1][0]} steps to IPOPT's {case['steps']}", flush=True)
    print(", ".join(f"{count} {outcome}" for outcome, count in tally.most_common()))
    print("Median steps: {:g}, and IPOPT's {:g}".format(*map(median, zip(*steps))))


if __name__ == "__main__":
    main()
