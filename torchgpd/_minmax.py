"""A game or a worst case, written as on paper."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from torch import Tensor

from ._named import NamedProblem, checked_variables
from ._problem import Function
from .prox import Prox


class MinMaxProblem(NamedProblem):
    r"""The saddle point of `objective`, which some variables minimise and the others maximise.

    `objective` and `constraints` are plain torch code for one sample, and may have kinks on either
    side. Every argument is filled by name from the variables, `inputs` and `params`. Either may be
    an `nn.Module`, which becomes a submodule.

    Args:
        objective: A scalar that is convex in the first group and concave in the second, wherever
            the constraints hold.
        constraints: As for a `ConvexProblem`. Each comparison involves the variables of one side.
        minimize: The shape of each of the minimiser's variables. The layer returns them first.
        maximize: Likewise the maximiser's.
        sets: For some variables of either side, a term of `torchgpd.prox`. A term that is a cost
            is paid by the side that owns the variable.
        inputs: For each tensor given at a call, the shape of one sample.
        params: Tensors that the problem keeps. An `nn.Parameter` is learnt; any other is a buffer.

    Example:
        >>> problem = MinMaxProblem(
        ...     lambda x, p, y: p @ (x - y).square(),
        ...     lambda p: [p >= 0, p.sum() == 1],
        ...     minimize={"x": ()},
        ...     maximize={"p": (3,)},
        ...     inputs={"y": (3,)},
        ... )
        >>> GPDCMLayer(problem)(torch.tensor([0.0, 1.0, 4.0]))
        (tensor(2.), tensor([0.5000, 0.0000, 0.5000]))
    """

    _goal = "objective"

    def __init__(
        self,
        objective: Function,
        constraints: Callable[..., Any] | None = None,
        *,
        minimize: Mapping[str, Sequence[int]],
        maximize: Mapping[str, Sequence[int]],
        sets: Mapping[str, Prox] | None = None,
        inputs: Mapping[str, Sequence[int]] | None = None,
        params: Mapping[str, Tensor] | None = None,
    ) -> None:
        if objective is None:
            raise TypeError("objective must be a function or a module, got NoneType")
        sides = checked_variables("minimize", minimize), checked_variables("maximize", maximize)
        if both := [name for name in sides[0] if name in sides[1]]:
            raise ValueError(f"{both[0]!r} must be in either minimize or maximize, got it in both")
        super().__init__(objective, constraints, *sides, sets, inputs, params)
        self.minimize, self.maximize = sides

    def extra_repr(self) -> str:
        return f"minimize={self.minimize}, maximize={self.maximize}, inputs={self.inputs}"

    def _players(self) -> list[tuple[str, Prox, int]]:
        length = sum(map(math.prod, self.maximize.values()))
        return [*super()._players(), ("dual", self.dual, length)]
