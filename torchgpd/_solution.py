"""What a solve returns."""

from collections.abc import Callable
from dataclasses import dataclass, field, fields
from enum import IntEnum
from textwrap import shorten
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from ._devices import CPU, has_float64
from ._torch import with_values

Change = Callable[[Tensor], Tensor]
#: Of the list of variables in a `repr`.
_WIDTH = 200


class Status(IntEnum):
    """How the solve of one sample ended. Compare with it: `solution.status == Status.DIVERGING`."""

    #: The residual is within the tolerance.
    CONVERGED = 0
    #: The steps ran out, or could go no further. The point and its gradient are approximate.
    MAX_ITERATIONS = 1
    #: The problem is infeasible or unbounded, as a ray that was checked on it proves.
    DIVERGING = 2
    #: The data or a function gave NaN or infinity.
    NON_FINITE = 3
    #: No point is feasible, and this is the solution of the nearest problem that has one.
    RELAXED = 4


@dataclass(frozen=True)
class History:
    """The course of a solve, without gradients. Entry `k` holds the state after step `k + 1`.

    A frozen sample repeats its last entry.

    Attributes:
        v: `(steps, *batch, n)`.
        w: `(steps, *batch, m)`.
        residual: `(steps, *batch)`.
        average_v: The paper's ergodic average of `v` over the steps that the sample has taken.
        average_w: The same for `w`.
    """

    v: Tensor
    w: Tensor
    residual: Tensor
    average_v: Tensor
    average_w: Tensor


@dataclass(frozen=True, repr=False)
class Solution:
    """The saddle point of each sample, and how the solve went.

    A diverging or non-finite sample holds a finite placeholder and passes no gradient.

    Attributes:
        v: `(*batch, n)`, inside its set and differentiable. For a `MinMaxProblem`, the minimiser's
            variables, flattened and joined.
        w: `(*batch, m)`, likewise; for a `MinMaxProblem`, the maximiser's variables.
        status: `(*batch,)`, the integer values of `Status`.
        residual: `(*batch,)`, the scaled optimality residual.
        iterations: `(*batch,)`, the steps taken.
        history: Present if the solve asked for it.
        variables: Where the variables have names, each by its name, `(*batch, *shape)`.
        multipliers: Likewise each constraint's, by name or position, in its comparison's shape.
        violation: `(*batch, m)`, the shift of each row that made a relaxed sample feasible.
        violations: The same by constraint, as `multipliers` is.
        method: The method that ran, which tells what `"auto"` picked.
        engine: Likewise the engine, `"compiled"` or `"torch"`.
        value: `(*batch,)`, the cost or objective, with the costs of built-in terms. `None` if a
            term is the user's own. Its first derivative needs no linear solve.
    """

    v: Tensor
    w: Tensor
    status: Tensor
    residual: Tensor
    iterations: Tensor
    history: History | None = None
    variables: dict[str, Tensor] | None = None
    multipliers: dict[str | int, Tensor] | None = None
    violation: Tensor | None = None
    method: str | None = None
    #: v and w with what the solver added to them, for a warm start.
    _whole: tuple[Tensor, Tensor] | None = field(default=None, repr=False, compare=False)
    engine: str | None = None
    value: Tensor | None = field(default_factory=type(None), repr=False)

    def _defer_value(self, find: Callable[[], Tensor]) -> None:
        del vars(self)["value"]
        vars(self)["_find_value"] = find

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Tensor | None:
            """The value is found when it is first read. An old pickle has none."""
            if name != "value":
                raise AttributeError(f"'Solution' object has no attribute {name!r}")
            if (find := vars(self).get("_find_value")) is not None:
                vars(self).setdefault("value", find())
                vars(self).pop("_find_value", None)
            return vars(self).get("value")

    def __getstate__(self) -> dict[str, object]:
        return {x.name: getattr(self, x.name) for x in fields(self)}

    @property
    def converged(self) -> Tensor:
        """`(*batch,)`, whether the status is `Status.CONVERGED`."""
        return self.status == Status.CONVERGED

    @property
    def violations(self) -> dict[str | int, Tensor] | None:
        """`violation` by constraint name or position, in the comparison's shape."""
        if self.multipliers is None or self.violation is None:
            return None
        rank, shapes = self.status.ndim, {name: x.shape for name, x in self.multipliers.items()}
        parts = self.violation.split([x[rank:].numel() for x in shapes.values()] or 1, -1)
        return {name: x.reshape(shape) for (name, shape), x in zip(shapes.items(), parts)}

    def __repr__(self) -> str:
        rank, variables = self.status.ndim, self.variables or {"v": self.v, "w": self.w}
        shapes = [f"{name}: {tuple(x.shape[rank:])}" for name, x in variables.items()]
        lines = [f"batch {tuple(self.status.shape)} of {shorten(', '.join(shapes), _WIDTH)}"]
        if with_values(self.status) is not None and self.status.numel() and not self.v.is_meta:
            counts = {x.name: int((self.status == x).sum()) for x in Status}
            lines.append(", ".join(f"{count} {name}" for name, count in counts.items() if count))
            lines.append(f"worst residual {float(self.residual.detach().max()):.1e}")
        lines.append(f"method={self.method!r}, engine={self.engine!r}")
        return "Solution(\n" + "".join(f"  {line}\n" for line in lines) + ")"

    def __getitem__(self, index: Any) -> "Solution":
        """The samples that `index` picks, as it would from `status`."""
        shape = self.status.shape
        picked = torch.arange(shape.numel(), device=self.status.device).view(shape)[index]

        def pick(x: Tensor, skipped: int = 0) -> Tensor:
            flat = x.reshape(*x.shape[:skipped], shape.numel(), *x.shape[skipped + len(shape) :])
            return flat[:, picked.to(x.device)] if skipped else flat[picked.to(x.device)]

        return self._mapped(pick, lambda x: pick(x, 1), pick)

    def detach(self) -> "Solution":
        """The same with no graph, as a warm start that is kept between steps should be."""
        self.value  # noqa: B018  # Until it is read, it holds the graph.
        return self._mapped(Tensor.detach, Tensor.detach, Tensor.detach)

    def to(self, *args: Any, **kwargs: Any) -> "Solution":
        """As `Tensor.to`. The statuses and the counts of steps stay integers."""
        device = self.v.new_empty(0).to(*args, **kwargs).device

        def moved(x: Tensor) -> Tensor:
            return x.to(*args, **kwargs) if x.is_floating_point() else x.to(device)

        return self._mapped(moved, moved, lambda x: x.to(device if has_float64(device) else CPU))

    def _mapped(self, change: Change, of_history: Change, of_whole: Change) -> "Solution":
        def changed(x: Any) -> Any:
            if isinstance(x, dict):
                return {name: change(y) for name, y in x.items()}
            if isinstance(x, History):
                return History(*map(of_history, vars(x).values()))
            if isinstance(x, tuple):
                return tuple(map(of_whole, x))
            return change(x) if isinstance(x, Tensor) else x

        solution = Solution(**{x.name: changed(vars(self).get(x.name)) for x in fields(self)})
        if "_find_value" in vars(self):
            solution._defer_value(lambda: changed(self.value))
        return solution
