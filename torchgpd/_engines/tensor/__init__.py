"""The torch engine: every method, as batched torch operations on the inputs' device."""

from collections.abc import Sequence

from torch import Tensor

from ..._batch._batch import Batch
from ..._modes import solving
from .._base import Linear, Outcome
from .._plan import Plan
from ._adjoint import Adjoint
from ._method import Method
from ._run import run
from .matrix_free._method import MatrixFree
from .newton._curvature import Curvature
from .paper._algorithm_1 import Paper
from .paper._baselines import PDHGM, ArrowHurwicz

NAME, modes = "torch", solving
_METHODS: dict[str, type[Method]] = {
    "curvature": Curvature,
    "sparse": Curvature,  # The same steps. The form of the problem has the sparse matrices.
    "matrix_free": MatrixFree,
    "paper": Paper,
    "arrow_hurwicz": ArrowHurwicz,
    "pdhgm": PDHGM,
}


def solve(plan: Plan, batch: Batch, v0: Tensor, w0: Tensor) -> tuple[Outcome, list[Outcome]]:
    return run(_METHODS[plan.method](plan.options), plan, batch, v0, w0)


def weights(plan: Plan, tensors: Sequence[Tensor], v: Tensor, w: Tensor, b: Tensor) -> None:
    return None


def solve_linear(
    plan: Plan, batch: Batch, u: Tensor, residual: Tensor, b: Tensor, transposed: bool
) -> Linear:
    n, method = batch.structure.n, _METHODS[plan.method](plan.options)
    adjoint = Adjoint(method, batch, u[:, :n], u[:, n:], residual)
    x, ok = adjoint.solve(b, transposed)
    return Linear(ok, x, adjoint.splitting)
