"""A constrained problem, written as on paper."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from torch import Tensor, nn

from ._problem import Function, SaddleProblem, checked_items, checked_shape
from .prox import Blocks, Free, Prox


class ConvexProblem(SaddleProblem):
    r"""The problem of minimising `cost` over named variables, subject to `constraints`.

    Both are plain torch code for one sample, and may have kinks. Every argument is filled by name
    from `variables`, `inputs` and `params`. Either may be an `nn.Module`, which becomes a
    submodule.

    Args:
        cost: A convex function to a scalar. `None` asks for any feasible point.
        constraints: Returns a comparison by `<=`, `>=` or `==`, or a list or dict of them.
            `torch.linalg.eigvalsh(M) >= 0` makes `M` positive semidefinite.
        variables: The shape of each unknown. The layer returns them in this order.
        sets: For some variables, a term of `torchgpd.prox`, which acts on the variable flattened.
        inputs: For each tensor given at a call, the shape of one sample.
        params: Tensors that the problem keeps. An `nn.Parameter` is learnt; any other is a buffer.

    Example:
        >>> problem = ConvexProblem(
        ...     lambda v, x: (v - x).square().sum(),
        ...     lambda v: v.abs().sum() <= 1,
        ...     variables={"v": (3,)},
        ...     inputs={"x": (3,)},
        ... )
        >>> GPDCMLayer(problem)(torch.tensor([1.0, 0.8, -0.7]))
        tensor([ 0.5000,  0.3000, -0.2000])
    """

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
        nn.Module.__init__(self)
        self.variables: dict[str, tuple[int, ...]] = {
            name: checked_shape("variables", name, shape)
            for name, shape in checked_items("variables", variables)
        }
        self.n = sum(map(math.prod, self.variables.values()))
        if self.n < 1:
            raise ValueError(f"variables must have at least 1 entry, got {self.variables}")
        self._declare(inputs, params)
        for name in self.variables:
            if name in self.inputs or name in self.params:
                raise ValueError(f"{name!r} must be either a variable or data, got it as both")
        self.cost, self.constraints = cost, constraints
        for role, function in (("cost", cost), ("constraints", constraints)):
            if function is not None:
                self._arguments_of(role, function, leading=0)
        terms = dict(checked_items("sets", sets))
        for name, term in terms.items():
            if name not in self.variables:
                raise ValueError(
                    f"sets names {name!r}, which must be in variables {list(self.variables)}"
                )
            self._check_term(f"sets[{name!r}]", term)
        self.primal = Blocks(
            *((terms.get(name, Free()), math.prod(shape)) for name, shape in self.variables.items())
        )
        self.g = None

    def extra_repr(self) -> str:
        return f"variables={self.variables}, inputs={self.inputs}"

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
