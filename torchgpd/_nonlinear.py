"""A constrained problem that need not be convex."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from torch import Tensor

from ._named import NamedProblem, checked_variables
from ._problem import Function
from .prox import Prox


class NonlinearProblem(NamedProblem):
    r"""The problem of finding a local minimum of `cost`, subject to `constraints`.

    It is written like a `ConvexProblem`, and promises no convexity. Equalities may be nonlinear,
    and the functions may be networks. Which local minimum is found depends on the layer's `start`,
    and the gradient is that of this minimum.

    Args:
        cost: A function to a scalar. `None` asks for any feasible point.
        constraints: Returns a comparison by `<=`, `>=` or `==`, or a list or dict of them.
        variables: The shape of each unknown. The layer returns them in this order.
        sets: For some variables, a built-in term of `torchgpd.prox`.
        inputs: For each tensor given at a call, the shape of one sample.
        params: Tensors that the problem keeps. An `nn.Parameter` is learnt; any other is a buffer.

    Example:
        >>> problem = NonlinearProblem(
        ...     lambda v, x: (v - x).square().sum(),
        ...     lambda v: v @ v == 1,
        ...     variables={"v": (2,)},
        ...     inputs={"x": (2,)},
        ... )
        >>> GPDCMLayer(problem)(torch.tensor([0.3, 0.4]))
        tensor([0.6000, 0.8000])
    """

    _goal, _convex = "cost", False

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
