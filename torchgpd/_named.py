"""What the problems that are written as on paper have in common."""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, ClassVar

from torch import Tensor, nn

from ._problem import Function, SaddleProblem, checked_items, checked_shape
from .prox import Blocks, Free, Prox

Shapes = dict[str, tuple[int, ...]]


class NamedProblem(SaddleProblem):
    """Named variables under comparisons. The solver's v has them all, the minimiser's first."""

    #: The attribute that holds the function to minimise.
    _goal: ClassVar[str]

    def __init__(
        self,
        goal: Function | None,
        constraints: Callable[..., Any] | None,
        minimize: Shapes,
        maximize: Shapes,
        sets: Mapping[str, Prox] | None,
        inputs: Mapping[str, Sequence[int]] | None,
        params: Mapping[str, Tensor] | None,
    ) -> None:
        nn.Module.__init__(self)
        self.variables: Shapes = minimize | maximize
        self.n = sum(map(math.prod, minimize.values()))
        self._declare(inputs, params)
        for name in self.variables:
            if name in self.inputs or name in self.params:
                raise ValueError(f"{name!r} must be either a variable or data, got it as both")
        setattr(self, self._goal, goal)
        self.constraints = constraints
        for role, function in ((self._goal, goal), ("constraints", constraints)):
            if function is not None:
                self._arguments_of(role, function, leading=0)
        terms = dict(checked_items("sets", sets))
        for name, term in terms.items():
            if name not in self.variables:
                raise ValueError(
                    f"sets names {name!r}, which must be in variables {list(self.variables)}"
                )
            self._check_term(f"sets[{name!r}]", term)

        def blocks(side: Shapes) -> Blocks:
            return Blocks(*((terms.get(name, Free()), math.prod(x)) for name, x in side.items()))

        self.primal = blocks(minimize)
        if maximize:
            self.dual = blocks(maximize)
        self.g = None

    def _functions(self) -> tuple[Function | None, ...]:
        return self.constraints, getattr(self, self._goal)

    def _shapes(self) -> tuple[Hashable, ...]:
        return *self.variables.items(), *super()._shapes()

    def _names(self, leading: int) -> dict[str, list[str]]:
        return ({} if leading else {"variables": list(self.variables)}) | super()._names(leading)

    def _unpack(self, v: Tensor) -> dict[str, Tensor]:
        """The variables that `v` holds along its last dimension."""
        lengths = [math.prod(shape) for shape in self.variables.values()]
        # Slices, unlike the results of a split, may be changed in place.
        parts = (
            [v]
            if len(lengths) == 1
            else [v.narrow(-1, sum(lengths[:i]), x) for i, x in enumerate(lengths)]
        )
        return {
            name: x if len(shape) == 1 else x.reshape(v.shape[:-1] + shape)
            for (name, shape), x in zip(self.variables.items(), parts)
        }


class Minimization(NamedProblem):
    """A cost under constraints, with one player."""

    _goal = "cost"

    def __init__(
        self,
        cost: Function | None,
        constraints: Callable[..., Any] | None = None,
        *,
        variables: Mapping[str, Sequence[int]],
        sets: Mapping[str, Prox] | None = None,
        inputs: Mapping[str, Sequence[int]] | None = None,
        params: Mapping[str, Tensor] | None = None,
    ) -> None:
        shapes = checked_variables("variables", variables)
        super().__init__(cost, constraints, shapes, {}, sets, inputs, params)

    def extra_repr(self) -> str:
        return f"variables={self.variables}, inputs={self.inputs}"


def checked_variables(role: str, variables: object) -> Shapes:
    shapes = {name: checked_shape(role, name, x) for name, x in checked_items(role, variables)}
    if not any(map(math.prod, shapes.values())):
        raise ValueError(f"{role} must have at least 1 entry, got {shapes}")
    return shapes
