"""Read the comparisons that a `ConvexProblem`'s constraints return as rows of phi."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from .._graph._calls import writes_in_place
from .._lift.rules._spectra import lower_triangle
from .._linalg._ops import identity
from .._torch import level_of, outside_function_modes

_SIGNS = {"le": "<=", "less_equal": "<=", "ge": ">=", "greater_equal": ">=", "eq": "=="}
_SIGNS |= {"lt": "<", "less": "<", "gt": ">", "greater": ">", "ne": "!=", "not_equal": "!="}
_AFFINE = ("add", "sub", "rsub", "neg", "mul", "div", "truediv")
_MENDS = {
    "<": "Use <=, with a small margin if it must be strict.",
    ">": "Use >=, with a small margin if it must be strict.",
    "!=": "No convex set can leave a point out; choose a side with <= or >=.",
}


class Entry(NamedTuple):
    """One constraint."""

    name: str | int
    sign: str
    #: Of the comparison.
    shape: tuple[int, ...]
    #: If it bounds the eigenvalues of matrices, how often each is one of a real matrix: once, or
    #: twice for a Hermitian one. Its rows are then the real matrices' entries. Otherwise 0.
    spectral: int

    @property
    def side(self) -> int:
        """Of those real matrices."""
        return self.spectral * self.shape[-1]

    @property
    def rows(self) -> int:
        return math.prod(self.shape) * (self.spectral * self.side if self.spectral else 1)

    @property
    def label(self) -> str:
        return f"constraints[{self.name!r}]"


class _Comparison(NamedTuple):
    sign: str
    left: Any
    right: Any
    #: Whether an earlier comparison was used as a bool just before.
    chained: bool
    result: Tensor


class _Spectrum(NamedTuple):
    """`values` are the eigenvalues of the triangle `side` of `matrix`."""

    values: Tensor
    matrix: Tensor
    side: str
    descending: bool = False


class _Watch(TorchFunctionMode):
    """Keeps the two sides of each comparison, and the matrix behind each set of eigenvalues."""

    def __init__(self, level: int) -> None:
        super().__init__()
        self.level, self.pending, self.branched = level, False, False
        self.comparisons: dict[int, _Comparison] = {}
        self.spectra: dict[int, _Spectrum] = {}
        self._copied: set[int] = set()

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, name = kwargs or {}, getattr(func, "__name__", "").strip("_")
        if name == "bool" and level_of(args[0]) >= self.level and func is Tensor.__bool__:
            self.pending = self.branched = True  # Go on, to learn which entry it was.
            return True
        joined = self._joined(*args) if name == "iand" else None
        if writes := writes_in_place(func, kwargs):
            self._before_write(args[0] if "out" not in kwargs else kwargs["out"])
        out, given = func(*args, **kwargs), (*args, *kwargs.values())
        if joined is not None:
            self.comparisons[id(out)] = joined._replace(result=out)
        if name in _SIGNS and isinstance(out, Tensor):
            self.comparisons[id(out)] = _Comparison(
                _SIGNS[name], given[0], given[1], self.pending, out
            )
            self.pending = False
        elif name in ("linalg_eigvalsh", "linalg_eigh"):
            values = out if isinstance(out, Tensor) else out[0]
            side = given[1] if len(given) > 1 else "L"
            self.spectra[id(values)] = _Spectrum(values, given[0], side)
        elif (
            name in _AFFINE
            and not kwargs
            and not writes
            and any(id(x) in self.spectra for x in args)
        ):
            self._follow(name, args, out)
        return out

    def _follow(self, name: str, args: Any, out: Tensor) -> None:
        """Eigenvalues that are shifted or scaled alike are those of another matrix."""
        first = id(args[0]) in self.spectra
        known = self.spectra[id(args[not first])]
        other: Any = args[first] if len(args) > 1 else None
        scale: float
        is_number = isinstance(other, (int, float))
        if name in ("add", "sub", "rsub") and (is_number or getattr(other, "shape", 0) == ()):
            scale = -1 if name == ("rsub" if first else "sub") else 1
            shift = -other if name != "add" and scale == 1 else other
            eye = identity(known.matrix.real)
            matrix = scale * known.matrix + torch.where(eye > 0, shift + 0 * eye, 0.0)
        elif name == "neg" or (is_number and other and name in ("mul", "div", "truediv")):
            scale = -1 if name == "neg" else other if name == "mul" else 1 / other
            matrix = scale * known.matrix
        else:
            return
        self.spectra[id(out)] = _Spectrum(out, matrix, known.side, known.descending != (scale < 0))

    def _joined(self, *flags: Tensor) -> _Comparison | None:
        """`a &= b` holds where the larger of two rows does."""
        both = [self.comparisons.get(id(x)) for x in flags]
        rows = []
        for x in both:
            if (
                x is None
                or x.sign not in ("<=", ">=")
                or {id(x.left), id(x.right)} & self.spectra.keys()
            ):
                return None
            rows.append(
                _difference(x.left, x.right) if x.sign == "<=" else _difference(x.right, x.left)
            )
        return _Comparison("<=", torch.maximum(*rows), 0, False, flags[0])

    def _before_write(self, target: object) -> None:
        """Copy what has been compared so far, since the write may reach it through any view."""
        self.comparisons.pop(id(target), None)
        for key in [key for key in self.spectra if key not in self._copied]:
            self.spectra[key] = self.spectra[key]._replace(matrix=self.spectra[key].matrix.clone())
            self._copied.add(key)
        for key in [key for key in self.comparisons if key not in self._copied]:
            x = self.comparisons[key]
            self.comparisons[key] = x._replace(left=self._copy(x.left), right=self._copy(x.right))
            self._copied.add(key)
        self._copied.discard(id(target))
        self.spectra.pop(id(target), None)

    def _copy(self, side: Any) -> Any:
        if not isinstance(side, Tensor):
            return side
        copy = side.clone()
        if id(side) in self.spectra:
            self.spectra[id(copy)] = self.spectra[id(side)]._replace(values=copy)
            self._copied.add(id(copy))
        return copy


def _difference(low: Any, high: Any) -> Tensor:
    """A mask may serve as a bound."""
    with outside_function_modes():
        masks = [getattr(x, "dtype", None) == torch.bool for x in (low, high)]
    return (low.long() if masks[0] else low) - (high.long() if masks[1] else high)


def by_name(result: Any) -> Mapping[str | int, Any]:
    if isinstance(result, Mapping):
        return result
    return dict(enumerate(result if isinstance(result, (list, tuple)) else [result]))


def read_constraints(call: Callable[[], Any], v: Tensor) -> tuple[list[Entry], list[Tensor]]:
    """The entries; and all their rows, each entry's own, then each real matrix that is bounded."""
    with _Watch(level_of(v)) as watch:
        result = by_name(call())
    entries, rows, matrices = [], [], []
    for name, flags in result.items():
        sign, left, right = _sides(name, flags, watch)
        if isinstance(left, nn.Parameter) and sign == "==":  # Python put the subclass first.
            left, right = right, left
        low, high = (right, left) if sign == ">=" else (left, right)
        spectral = [x for x in (low, high) if id(x) in watch.spectra and level_of(x) >= watch.level]
        copies = 0
        if sign == "==" or not spectral:
            gap = _difference(low, high)
            with outside_function_modes():
                ready = gap.dtype == v.dtype and gap.ndim == 1
            rows.append(gap if ready else gap.to(v.dtype).flatten())
        else:
            _, matrix, side, descending = watch.spectra[id(spectral[0])]
            bound = _bound(name, high if spectral[0] is low else low, v)
            # Unlike a product with the identity, this keeps an infinite bound on the diagonal.
            real, copies = lower_triangle(matrix, side), 1 + matrix.is_complex()
            gap = real - torch.where(identity(real) > 0, bound, 0.0)
            rows.append((gap if spectral[0] is low else -gap).flatten())
            matrices += [] if matrix.is_complex() else [matrix]
            sign = "<=" if (spectral[0] is low) != descending else ">="
        entries.append(Entry(name, sign, tuple(map(int, flags.shape)), copies))
    if watch.branched:
        raise RuntimeError("data-dependent control flow cannot run under vmap")
    return entries, [torch.cat(rows) if len(rows) > 1 else (rows or [v[:0]])[0], *rows, *matrices]


def no_variable(name: str | int) -> ValueError:
    return ValueError(
        f"constraints[{name!r}] involves no variable. Drop it, or check such data before the call."
    )


def _sides(name: str | int, flags: object, watch: _Watch) -> tuple[str, Any, Any]:
    label = f"constraints[{name!r}]"
    if isinstance(flags, bool) or type(flags).__module__ == "numpy":
        raise no_variable(name)
    if not isinstance(flags, Tensor) or flags.dtype != torch.bool:
        kind = f"a tensor of {flags.dtype}" if isinstance(flags, Tensor) else type(flags).__name__
        raise ValueError(f"{label} must be one comparison, such as `x <= 1`, got {kind}.")
    if (comparison := watch.comparisons.get(id(flags))) is None:
        raise ValueError(
            f"{label} is a comparison that was reduced, combined or indexed, as by .all(), .any() "
            "or &. Return each comparison as it is, as an entry of its own; all its parts must "
            "hold."
        )
    if comparison.chained:
        raise ValueError(
            f"{label} is chained, as in `a <= x <= b`, or follows an `and` or an `if` on a "
            "variable. Split it into two entries, `a <= x` and `x <= b`."
        )
    if comparison.sign in _MENDS:
        raise ValueError(f"{label} uses {comparison.sign}. {_MENDS[comparison.sign]}")
    return comparison[:3]


def _bound(name: str | int, bound: Any, v: Tensor) -> Tensor | float:
    """One bound for all the eigenvalues of each matrix, shaped to multiply an identity."""
    if not isinstance(bound, Tensor):
        return float(bound)
    if bound.ndim and bound.shape[-1] > 1:
        if level_of(bound) >= level_of(v) or not bool((bound == bound[..., :1]).all()):
            raise ValueError(
                f"constraints[{name!r}] must give all the eigenvalues of a matrix the same bound, "
                "as one number. Bounds that differ do not make a convex set."
            )
        bound = bound[..., :1]
    return bound.unsqueeze(-1)
