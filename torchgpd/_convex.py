"""A constrained problem, written as on paper."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from torch import Tensor

from ._named import NamedProblem, checked_variables
from ._problem import Function
from .prox import Prox


class ConvexProblem(NamedProblem):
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
