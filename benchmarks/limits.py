"""Count wrong verdicts on problems at the limits of rounding."""

import sys
from pathlib import Path
from typing import Literal

import planted
import torch

from torchgpd import ConvexProblem, GPDCMLayer

sys.path.append(str(Path(__file__).parents[1] / "tests"))
import stressed

ENGINES: tuple[Literal["compiled", "torch"], ...] = "compiled", "torch"


def offsets() -> None:
    case = planted.Case("box", "nonnegative", "offsets", torch.float64, "curved")
    for engine in ENGINES:
        tally = planted.judge(case, 6000, 0, engine=engine)
        print(f"Far solutions in a box, {engine}: {tally['wrong value']} of 6000 are wrong")


def hidden_slopes() -> None:
    problem = ConvexProblem(
        lambda x, y, a, b: a * (x - y) ** 2 - b * x,
        variables={"x": (), "y": ()},
        inputs={"a": (), "b": ()},
    )
    torch.manual_seed(0)
    a, b = stressed.decades(-6, 6, 2, 100)
    for engine in ENGINES:
        layer = GPDCMLayer(problem, engine=engine, on_failure="ignore")
        solution = layer.solve(a, b, start=(torch.full((2,), 1e9), None))
        print(f"Unbounded, from afar, {engine}: {int(solution.converged.sum())} of 100 converge")


def idle_cones() -> None:
    for curvature in (1e-5, 1):
        torch.manual_seed(0)
        solution, error = stressed.cone_programs(3000, 0, curvature, 0.4)
        errors = error[solution.converged]
        print(
            f"Idle cones, curvature {curvature}: {3000 - len(errors)} of 3000 end unconverged, "
            f"and {int((errors > 1e-6).sum())} are over 1e-6 off, by up to {errors.max():.0e}"
        )


if __name__ == "__main__":
    torch.set_default_dtype(torch.float64)
    offsets()
    hidden_slopes()
    idle_cones()
