"""The paper's own steps, in batched torch: Algorithm 1, its baselines, and matrix-free."""

from collections.abc import Sequence

from torch import Tensor

from ..._batch._batch import Batch
from ..._modes import solving
from .._base import Linear, Outcome
from .._plan import Plan
from ..adjoint import solve_adjoint
from ._method import Method
from ._run import run
from .matrix_free._method import MatrixFree
from .paper._algorithm_1 import Paper
from .paper._baselines import PDHGM, ArrowHurwicz

NAME, modes = "torch", solving
METHODS: dict[str, type[Method]] = {
    "matrix_free": MatrixFree,
    "paper": Paper,
    "arrow_hurwicz": ArrowHurwicz,
    "pdhgm": PDHGM,
}


def solve(plan: Plan, batch: Batch, v0: Tensor, w0: Tensor) -> tuple[Outcome, list[Outcome]]:
    return run(METHODS[plan.method](plan.options), plan, batch, v0, w0)


def weights(
    plan: Plan, tensors: Sequence[Tensor], v: Tensor, w: Tensor, b: Tensor, ends: bool
) -> None:
    return None


def solve_linear(
    plan: Plan, batch: Batch, u: Tensor, residual: Tensor, b: Tensor, transposed: bool
) -> Linear:
    steps_at = None if plan.factorizes else MatrixFree(plan.options).steps_at
    return solve_adjoint(batch, u, residual, b, transposed, plan.options.early_exit, steps_at)
