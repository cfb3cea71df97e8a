"""Probe the functions of either kind of problem."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

from torch import Tensor, nn

from .._form._constraints import Entry, by_name, read_constraints
from .._graph._arguments import Arguments
from .._graph._capture import Capture, Function, capture
from .._graph._respell import is_sparse
from .._named import NamedProblem
from .._problem import SaddleProblem
from ..prox import Prox
from ..prox._blocks import split


class Functions(NamedTuple):
    #: phi, and any f and g.
    captures: dict[str, Capture]
    #: The term of each slice of w, or else the comparisons that those follow from.
    dual: list[tuple[Prox, int]]
    entries: tuple[Entry, ...] | None


def as_given_to_functions(problem: SaddleProblem, x: Tensor) -> Tensor:
    """Python would turn `y == parameter` around, and with it the multiplier's sign."""
    turns = isinstance(problem, NamedProblem) and isinstance(x, nn.Parameter)
    return x.view_as(x) if turns and not is_sparse(x) else x


def functions_of(problem: SaddleProblem, arguments: Arguments) -> Functions:
    if isinstance(problem, NamedProblem):
        return _of_named(problem, arguments)

    def probe(role: str, length: int) -> Capture:
        target = getattr(problem, role)
        names = problem._arguments_of(role, target)
        return capture(Function(role, target, names, [(length,)], caller(role)), arguments)

    captures = {"phi": probe("phi", problem.n)}
    if len(shape := captures["phi"].shapes[0]) != 1:
        raise ValueError(
            f"phi must return a vector of shape (m,), got shape {shape}; end it with .reshape(-1)"
        )
    for role, length in (("f", problem.n), ("g", shape[0])):
        if getattr(problem, role) is not None and length:
            captures[role] = _scalar(probe(role, length))
    return Functions(captures, split(problem.dual, shape[0], "dual"), None)


def caller(role: str) -> Callable[[Any, Sequence[Tensor], dict[str, Tensor]], list[Tensor]]:
    def call(target: Any, leading: Sequence[Tensor], named: dict[str, Tensor]) -> list[Tensor]:
        if not isinstance(out := target(*leading, **named), Tensor):
            raise TypeError(f"{role} must return a tensor, got {type(out).__name__}")
        return [out]

    return call


def _scalar(cost: Capture) -> Capture:
    if any(size != 1 for size in cost.shapes[0]):
        raise ValueError(f"{cost.function.role} must return a scalar, got shape {cost.shapes[0]}")
    return cost


def _of_named(problem: NamedProblem, arguments: Arguments) -> Functions:
    entries: list[Entry] = []
    leading = [(sum(length for *_, length in problem._players()),)]

    def probe(role: str, target: Any, watch: Any, flag: Any = None) -> Capture:
        names = problem._arguments_of(role, target, leading=0)

        def call(
            finish: Any, target: Any, leading: Sequence[Tensor], named: dict[str, Tensor]
        ) -> list[Tensor]:
            own = {name: x for name, x in problem._unpack(leading[0]).items() if name in names}
            return finish(target, leading[0], named | own)

        data = [name for name in names if name not in problem.variables]
        watched, plain = partial(call, watch), None if flag is None else partial(call, flag)
        shapes = {name: x for name, x in problem.variables.items() if name in names}
        return capture(Function(role, target, data, leading, watched, plain, shapes), arguments)

    def rows(target: Any, v: Tensor, named: dict[str, Tensor]) -> list[Tensor]:
        entries[:], outputs = read_constraints(lambda: target(**named), v)
        return outputs

    def flags(target: Any, _: Tensor, named: dict[str, Tensor]) -> list[Tensor]:
        return list(by_name(target(**named)).values())

    captures = {"phi": probe("constraints", problem.constraints or _no_constraints, rows, flags)}
    if (goal := getattr(problem, role := problem._goal)) is not None:
        captures["f"] = _scalar(
            probe(role, goal, lambda target, _, named: caller(role)(target, (), named))
        )
    return Functions(captures, [], tuple(entries))


def _no_constraints() -> list[Tensor]:
    return []
