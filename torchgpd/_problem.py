"""The declaration of a problem."""

import inspect
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from numbers import Integral, Real
from types import FunctionType
from typing import ClassVar

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor, nn

from ._recent import Recent
from .prox import Blocks, Free, NonNegative, Prox
from .prox._base import BuiltIn

Function = Callable[..., Tensor]
_CALL_OPTIONS = ("start", "history")
_VARIADIC = (inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD)
_known = Recent[list[inspect.Parameter]](256)


class SaddleProblem(nn.Module):
    r"""The problem :math:`\min_{v \in V} \max_{w \in W} f(v) + \langle w, \phi(v) \rangle - g(w)`.

    `phi`, `f` and `g` are plain torch code for one sample, and may have kinks. The first argument
    of each is its variable; the others are filled by name from `inputs` and `params`. Any of them
    may be an `nn.Module`, which becomes a submodule.

    Args:
        phi: The convex coupling, from `(n,)` to `(m,)`.
        n: The length of `v`.
        f: The convex cost of `v`, a scalar. Zero when left out.
        g: The convex cost of `w`, a scalar. Zero when left out.
        primal: The set `V`, or a non-smooth term of `v`.
        dual: The set `W`, or a non-smooth term of `w`.
        inputs: For each tensor given at a call, the shape of one sample.
        params: Tensors that the problem keeps. An `nn.Parameter` is learnt; any other is a buffer.
            They are found under `problem.params`, as in `problem.params["B"]`.

    Example:
        >>> problem = SaddleProblem(
        ...     lambda v, B: torch.exp(B @ v) - 2,
        ...     n=10,
        ...     f=lambda v, x: 0.5 * (v - x).square().sum(),
        ...     inputs={"x": (10,)},
        ...     params={"B": nn.Parameter(torch.randn(5, 10))},
        ... )
    """

    #: Whether this kind of problem promises convexity.
    _convex: ClassVar[bool] = True

    def __init__(
        self,
        phi: Function,
        n: int,
        *,
        f: Function | None = None,
        g: Function | None = None,
        primal: Prox = Free(),
        dual: Prox = NonNegative(),
        inputs: Mapping[str, Sequence[int]] | None = None,
        params: Mapping[str, Tensor] | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(n, Integral) or isinstance(n, bool):
            raise TypeError(f"n must be an integer, got {n!r}")
        if n < 1:
            raise ValueError(f"n must be at least 1, got {n}")
        self.n: int = int(n)
        self._declare(inputs, params)
        self.phi: Function = phi
        self.f: Function | None = f
        self.g: Function | None = g
        self.primal: Prox = primal
        self.dual: Prox = dual
        for role, function in (("phi", phi), ("f", f), ("g", g)):
            if function is not None or role == "phi":
                self._arguments_of(role, function)
        self._check_term("primal", primal)
        self._check_term("dual", dual)

    def extra_repr(self) -> str:
        return f"n={self.n}, inputs={self.inputs}"

    def _declare(
        self, inputs: Mapping[str, Sequence[int]] | None, params: Mapping[str, Tensor] | None
    ) -> None:
        self.inputs: dict[str, tuple[int, ...]] = {
            name: checked_shape("inputs", name, shape)
            for name, shape in checked_items("inputs", inputs)
        }
        self.params: _Params = _Params(dict(checked_items("params", params)))
        for name in self.inputs:
            if name in self.params:
                raise ValueError(f"{name!r} must be in either inputs or params, got it in both")
            if name in _CALL_OPTIONS:
                raise ValueError(f"inputs: the name {name!r} is an option of the call; use another")

    def _functions(self) -> tuple[Function | None, ...]:
        return self.phi, self.f, self.g

    def _shapes(self) -> tuple[Hashable, ...]:
        """Of the variables and the inputs."""
        return self.n, *self.inputs.items()

    def _players(self) -> list[tuple[str, Prox, int]]:
        """The role, the term and the length of each side's part of the solver's v."""
        return [("primal", self.primal, self.n)]

    def _names(self, leading: int) -> dict[str, list[str]]:
        """What may be named by a function that first takes `leading` arguments."""
        return {"inputs": list(self.inputs), "params": list(self.params)}

    def _arguments_of(self, role: str, function: object, leading: int = 1) -> list[str]:
        """The inputs and params that `function` names after its `leading` arguments."""
        if not callable(function):
            raise TypeError(f"{role} must be a function or a module, got {type(function).__name__}")
        target = function.forward if isinstance(function, nn.Module) else function
        if (parameters := _parameters(target)) is None:
            return []
        positional = [p for p in parameters[:leading] if p.kind < p.KEYWORD_ONLY]
        if len(positional) < leading and all(p.kind != p.VAR_POSITIONAL for p in positional):
            raise TypeError(
                f"{role} must take {'its variable' if leading == 1 else 'x and step'} first, "
                f"got the signature {inspect.signature(target)}"
            )
        names, known = [], {name for kind in self._names(leading).values() for name in kind}
        for p in parameters[leading:]:
            if p.kind in _VARIADIC:
                continue
            if p.name in known:
                names.append(p.name)
            elif p.default is p.empty:
                raise self._unknown(role, p.name, leading)
        return names

    def _check_term(self, role: str, term: object) -> None:
        if not isinstance(term, Prox):
            raise TypeError(f"{role} must be an instance of torchgpd.prox.Prox, got {term!r}")
        if isinstance(term, Blocks):
            for block in term.terms:
                self._check_term(role, block)
        elif is_built_in(term):
            assert isinstance(term, BuiltIn)
            for name in term._settings().values():
                if isinstance(name, str) and name not in self.inputs and name not in self.params:
                    raise self._unknown(f"{role} ({type(term).__name__})", name)
        else:
            self._arguments_of(f"{role}.prox", term.prox, leading=2)

    def _unknown(self, role: str, name: str, leading: int = 1) -> ValueError:
        places = " or in ".join(f"{kind} {names}" for kind, names in self._names(leading).items())
        return ValueError(f"{role} names {name!r}, which must be in {places}")


def _parameters(function: Callable[..., object]) -> list[inspect.Parameter] | None:
    """Those of a plain function or method are kept, since reading them is slow."""
    plain = getattr(function, "__func__", function)
    if not isinstance(plain, FunctionType) or vars(plain):
        return _read_parameters(function)
    key = (
        plain.__code__,
        plain is function,
        len(plain.__defaults__ or ()),
        *(plain.__kwdefaults__ or ()),
    )
    if (found := _known.get(key)) is None and (found := _read_parameters(function)) is not None:
        # Defaults may be a user's tensors, and only their presence matters.
        _known[key] = [p if p.default is p.empty else p.replace(default=None) for p in found]
    return found


def _read_parameters(function: Callable[..., object]) -> list[inspect.Parameter] | None:
    try:
        return list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):  # A built-in such as torch.exp.
        return None


def is_built_in(term: Prox) -> bool:
    """False also for a subclass of a built-in term that has its own `prox`."""
    return type(term).prox is BuiltIn.prox


class _Params(nn.Module):
    """Named parameters and buffers, read as `params["B"]` or `params.B`."""

    def __init__(self, params: Mapping[str, object]) -> None:
        super().__init__()
        self._names = tuple(params)
        for name, value in params.items():
            if isinstance(value, Real):
                value = torch.tensor(float(value), dtype=torch.float64)
            elif isinstance(value, np.ndarray):
                value = torch.tensor(value)
            elif sp.issparse(value):
                value = sparse_tensor(value)
            if not isinstance(value, Tensor):
                raise TypeError(f"params[{name!r}] must be a tensor, got {type(value).__name__}")
            if hasattr(self, name):
                raise ValueError(f"params: the name {name!r} is taken by nn.Module; use another")
            if isinstance(value, nn.Parameter):
                self.register_parameter(name, value)
            else:
                self.register_buffer(name, value)

    def __getitem__(self, name: str) -> Tensor:
        if name not in self._names:
            raise KeyError(name)
        return getattr(self, name)

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={tuple(self[name].shape)}" for name in self)


def sparse_tensor(matrix: sp.sparray) -> Tensor:
    entries = sp.coo_array(matrix, dtype=float)
    places, values = torch.tensor(np.stack([entries.row, entries.col])), torch.tensor(entries.data)
    return torch.sparse_coo_tensor(places, values, entries.shape, check_invariants=True).coalesce()


def checked_items(role: str, mapping: object) -> list:
    if mapping is None:
        return []
    if not isinstance(mapping, (Mapping, nn.ParameterDict)):
        raise TypeError(f"{role} must be a dict keyed by name, got {type(mapping).__name__}")
    for name in mapping:
        if not isinstance(name, str) or not name.isidentifier():
            raise ValueError(f"{role}: a name must be a Python identifier, got {name!r}")
    return list(mapping.items())


def checked_shape(role: str, name: str, shape: object) -> tuple[int, ...]:
    if not isinstance(shape, (tuple, list)) or not all(
        isinstance(size, Integral) and int(size) >= 0 for size in shape
    ):
        raise TypeError(
            f"{role}[{name!r}] must be the shape of one sample, such as (10,) or (), got {shape!r}"
        )
    return tuple(map(int, shape))
