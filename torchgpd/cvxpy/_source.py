"""Write a lowered CVXPY problem as two functions of plain torch.

They are source code, and not closures, so that they read as a user's would. The layer can then tell
that they read nothing else, and need not run them at each call.
"""

import keyword
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
import torch
from cvxpy.constraints import PSD, Equality
from torch import Tensor

from .._convex import ConvexProblem
from .._problem import sparse_tensor
from ._atoms import gathered, rule_of, shape_of
from ._ends import places_of

#: A constant matrix is sparse if it has no more than this share of its entries,
_SPARSE = 0.1
#: and at least this many in all.
_LARGE = 400
_TAKEN = ("torch", "math", "float", "values", "function", "start", "history")


class Written(ConvexProblem):
    """It pickles its functions as their source."""

    def __init__(
        self,
        sources: Sequence[str],
        constants: Mapping[str, Tensor],
        variables: Mapping[str, Sequence[int]],
        inputs: Mapping[str, Sequence[int]],
    ) -> None:
        cost, constraints = (_function(source, constants) for source in sources)
        super().__init__(cost, constraints, variables=variables, inputs=inputs)
        self.sources, self._constants = sources, constants

    def __reduce__(self) -> tuple:
        return Written, (self.sources, self._constants, self.variables, self.inputs)


def _function(source: str, constants: Mapping[str, Tensor]) -> Callable[..., Any]:
    scope: dict[str, Any] = {"torch": torch, "math": math, **constants}
    exec(compile(source, "<translated from CVXPY>", "exec"), scope)
    return scope["function"]


def written(
    cost: cp.Expression,
    rows: Mapping[str, cp.Constraint],
    variables: Sequence[cp.Variable],
    parameters: Sequence[cp.Parameter],
    wishes: Mapping[int, str],
) -> Written:
    """`wishes` has the user's names of variables and parameters, by id."""
    names: dict[int, str] = {}
    x: Any
    for x in (*variables, *parameters):
        name = wishes.get(x.id, "auxiliary")
        is_plain = name.isidentifier() and name.isascii() and name[0] != "_"
        name = name if is_plain and not keyword.iskeyword(name) else "unnamed"
        while name in _TAKEN or name in names.values():
            name = f"{name}_{len(names)}"
        names[x.id] = name
    constants: dict[str, Tensor] = {}
    of_cost, of_rows = _Function(names, constants), _Function(names, constants)
    comparisons = [f"{name!r}: {of_rows.comparison(x)}" for name, x in rows.items()]
    sources = of_cost.returning(of_cost(cost)), of_rows.returning(f"{{{', '.join(comparisons)}}}")
    shapes = {names[x.id]: _free_shape(x) for x in variables}
    return Written(sources, constants, shapes, {names[x.id]: shape_of(x) for x in parameters})


def _free_shape(variable: cp.Variable) -> tuple[int, ...]:
    places = places_of(variable)
    return shape_of(variable) if places is None else (int(places.max()) + 1,)


class _Function:
    """A `Writer`, which gives each expression one line."""

    def __init__(self, leaves: Mapping[int, str], constants: dict[str, Tensor]) -> None:
        self._leaves, self._constants = leaves, constants
        self._arguments, self._lines = dict[str, None](), list[str]()
        #: By `id`. Each holds its key alive.
        self._names: dict[int, tuple[cp.Expression, str]] = {}

    def returning(self, result: str) -> str:
        body = "".join(f"    {line}\n" for line in [*self._lines, f"return {result}"])
        return f"def function({', '.join(self._arguments)}):\n{body}"

    def comparison(self, constraint: Any) -> str:
        if isinstance(constraint, Equality):
            return f"{self(constraint.expr)} == 0"
        if isinstance(constraint, PSD):
            name = self(constraint.expr)
            matrix = name if constraint.expr.is_symmetric() else f"({name} + {name}.mT) / 2"
            return f"torch.linalg.eigvalsh({matrix}) >= 0"
        is_whole = any(x.shape == constraint.shape for x in constraint.args if not _is_fixed(x))
        return " <= ".join(map(self.operand if is_whole else self, constraint.args))

    def __call__(self, x: cp.Expression) -> str:
        if id(x) not in self._names:
            name = self._constant(torch.tensor(_dense(x))) if _is_fixed(x) else self._line(x)
            self._names[id(x)] = x, name
        return self._names[id(x)][1]

    def operand(self, x: cp.Expression) -> str:
        if not _is_fixed(x) or len(distinct := np.unique(_dense(x))) != 1:
            return self(x)
        number = float(distinct[0]) + 0.0
        return repr(number) if math.isfinite(number) else f"float('{number}')"

    def factor(self, x: cp.Expression) -> str:
        if not _is_fixed(x) or x.ndim != 2 or x.size < _LARGE:
            return self(x)
        if (matrix := sp.coo_array(x.value, dtype=float)).nnz > _SPARSE * x.size:
            return self(x)
        return self._constant(sparse_tensor(matrix))

    def _constant(self, value: Tensor) -> str:
        self._constants[name := f"_c{len(self._constants)}"] = value.cpu()
        return name

    def _line(self, x: Any) -> str:
        if isinstance(x, (cp.Variable, cp.Parameter)):
            self._arguments[name := self._leaves[x.id]] = None
            if (text := self._structured(x, name)) is None:
                return name
        elif (rule := rule_of(x)) is not None:
            text = f"({rule(self, x, *x.args)}).reshape({shape_of(x)})"
        else:
            raise ValueError(f"CvxpyLayer cannot translate the atom {type(x).__name__}, in {x}")
        self._lines.append(f"{(name := f'_{len(self._lines)}')} = {text}")
        return name

    def _structured(self, leaf: Any, name: str) -> str | None:
        """As in cvxpylayers, a symmetric parameter is read from its upper triangle."""
        if (places := places_of(leaf)) is None:
            return None
        if isinstance(leaf, cp.Variable):
            return gathered(name, places)
        if (places >= 0).all() and leaf.sparse_idx is None:
            return f"{name}.triu() + {name}.triu(1).mT"
        return gathered(name, np.where(places < 0, -1, np.arange(leaf.size).reshape(leaf.shape)))


def _is_fixed(x: cp.Expression) -> bool:
    return x.is_constant() and not x.parameters()


def _dense(x: Any) -> np.ndarray:
    if x.variables():  # It has no entries.
        return np.zeros(x.shape)
    value = x.value.toarray() if sp.issparse(x.value) else x.value
    return np.array(np.real(value), float).reshape(x.shape)
