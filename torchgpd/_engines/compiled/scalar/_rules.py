"""ATen's operations on arrays of scalar values. A truth value is the number 0 or 1.

A rule takes the operation's arguments in the order of its schema, with `Values` for tensors.
"""

import math
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..kernels import _interpret as ops
from ._builder import ONE, Builder, Unlowerable


def _operator(op: int, reflected: bool = False) -> Callable[[Any, Any], "Values"]:
    return lambda a, b: a.of(b).apply(op, a) if reflected else a.apply(op, b)


@dataclass(frozen=True, eq=False)
class Values:
    """Its arithmetic writes instructions."""

    builder: Builder
    numbers: np.ndarray

    def of(self, x: Any) -> "Values":
        return x if isinstance(x, Values) else self.having(self.builder.constant(x))

    def having(self, numbers: np.ndarray) -> "Values":
        return Values(self.builder, numbers)

    def apply(self, op: int, other: Any = 0) -> "Values":
        return self.having(self.builder.apply(op, self.numbers, self.of(other).numbers))

    __add__ = __radd__ = _operator(ops.ADD)
    __mul__ = __rmul__ = _operator(ops.MULTIPLY)
    __sub__, __rsub__ = _operator(ops.SUBTRACT), _operator(ops.SUBTRACT, True)
    __truediv__, __rtruediv__ = _operator(ops.DIVIDE), _operator(ops.DIVIDE, True)
    __lt__, __gt__ = _operator(ops.LESS), _operator(ops.LESS, True)

    def __neg__(self) -> "Values":
        return 0 - self

    def __abs__(self) -> "Values":
        return self.apply(ops.LARGER, -self)

    def __invert__(self) -> "Values":
        return self.equals(0)

    def __le__(self, other: Any) -> "Values":
        return (self < other) + self.equals(other)

    def __ge__(self, other: Any) -> "Values":
        return (self > other) + self.equals(other)

    def equals(self, other: Any) -> "Values":
        return self.apply(ops.EQUAL, other)

    def keep(self, x: Any) -> "Values":
        """`x` where this is true, and zero elsewhere, even if `x` is not finite there."""
        return self.apply(ops.KEEP, x)

    def exp(self) -> "Values":
        return self.apply(ops.EXP)

    def log(self) -> "Values":
        return self.apply(ops.LOG)


def _where(condition: Values, a: Any, b: Any) -> Values:
    return condition.keep(a) + (~condition).keep(b)


def _maximum(a: Values, b: Any) -> Values:
    return a.apply(ops.LARGER, b)


def _minimum(a: Values, b: Any) -> Values:
    return -_maximum(-a, -b)


def _clamp(x: Values, lower: Any = None, upper: Any = None) -> Values:
    x = x if lower is None else _maximum(x, lower)
    return x if upper is None else _minimum(x, upper)


def _power(x: Any, p: Any) -> Values:
    if isinstance(p, Values):
        return p.of(x).apply(ops.POWER, p)
    if p in (-0.5, -1, -2, -3):
        return 1 / _power(x, -p)
    if p in (1, 2, 3, 4):
        return math.prod([x] * (int(p) - 1), start=x)
    return x.apply(ops.SQRT) if p == 0.5 else x.apply(ops.POWER, p)


def _divide(a: Values, b: Any, rounding: str | None = None) -> Values:
    if rounding is not None:
        raise Unlowerable
    return a / b


def _sigmoid(x: Values) -> Values:
    return 1 / (1 + (-x).exp())


def _logaddexp(a: Values, b: Values) -> Values:
    return _maximum(a, b) + (-abs((~a.equals(b)).keep(a - b))).exp().apply(ops.LOG1P)


def _xlogy(x: Any, y: Any) -> Values:
    x = x if isinstance(x, Values) else y.of(x)
    return x.keep(x * x.of(y).log())


def _softplus(x: Values, beta: float, threshold: float) -> Values:
    return _where(x * beta > threshold, x, (x * beta).exp().apply(ops.LOG1P) / beta)


def _nan_to_num(x: Values, nan: Any, high: Any, low: Any) -> Values:
    if (nan or 0, high, low) == (0, None, None):
        return x.equals(x).keep(_clamp(x, -sys.float_info.max, sys.float_info.max))
    if (nan or 0, high, low) != (0, 0, 0):
        raise Unlowerable
    return (abs(x) < math.inf).keep(x)


def _gathered(x: Values, dims: int | Sequence[int] | None) -> np.ndarray:
    """With the dimensions that are reduced as one, the last."""
    numbers = np.atleast_1d(x.numbers)
    dims = [dims] if isinstance(dims, int) else dims or range(numbers.ndim)
    if not numbers.size:
        raise Unlowerable
    moved = np.moveaxis(numbers, list(dims), range(-len(dims), 0))
    return moved.reshape(*moved.shape[: -len(dims)], -1)


def _sum(x: Values, dims: Any = None, *_: Any) -> Values:
    terms = _gathered(x, dims)
    count, places = terms[..., 0].size, np.arange(terms.size) // terms.shape[-1]
    sums = x.builder.sums(count, places, terms.ravel(), np.full(terms.size, ONE))
    return x.having(sums.reshape(terms.shape[:-1]))


def _largest(x: Values, dims: Any = None, *_: Any) -> Values:
    rest = _gathered(x, dims)
    while half := rest.shape[-1] // 2:
        pairs = x.builder.apply(ops.LARGER, rest[..., :half], rest[..., half : 2 * half])
        rest = np.concatenate([pairs, rest[..., 2 * half :]], -1)
    return x.having(rest[..., 0])


def _running_sum(x: Values, dim: int, *_: Any) -> Values:
    """In doubling strides, as Hillis and Steele (1986) do."""
    sums, stride = np.moveaxis(np.atleast_1d(x.numbers), dim, 0), 1
    while stride < len(sums):
        added = x.builder.apply(ops.ADD, sums[stride:], sums[:-stride])
        sums, stride = np.concatenate([sums[:stride], added]), 2 * stride
    return x.having(np.moveaxis(sums, 0, dim))


def _norm(x: Values, order: float, dims: Any, *_: Any) -> Values:
    if order not in (1, 2, math.inf):
        raise Unlowerable
    if order == 2:
        return _sum(x * x, dims).apply(ops.SQRT)
    return (_sum if order == 1 else _largest)(abs(x), dims)


def _along(reduce: Callable[..., Values], x: Values, dim: int) -> Values:
    return x.having(np.expand_dims(reduce(x, dim).numbers, dim))


def _log_softmax(x: Values, dim: int, *_: Any) -> Values:
    shifted = x - _along(_largest, x, dim)
    return shifted - _along(_sum, shifted.exp(), dim).log()


def _product(a: Values, b: Values) -> Values:
    return a.having(a.builder.product(*(x.numbers[(None,) * (3 - x.numbers.ndim)] for x in (a, b))))


def _function(op: int) -> Callable[..., Values]:
    return lambda x, other=0: x.apply(op, other)


_LIBRARY = "sqrt exp expm1 log log1p sin cos tan tanh atan2 erf"
RULES: dict[str, Callable[..., Values]] = {
    **{name: _function(getattr(ops, name.upper())) for name in _LIBRARY.split()},
    "add": lambda a, b, alpha=1: a + alpha * b,
    "sub": lambda a, b, alpha=1: a - alpha * b,
    "rsub": lambda a, b, alpha=1: b - alpha * a,
    "mul": Values.__mul__,
    "div": _divide,
    "neg": Values.__neg__,
    "pow": _power,
    "reciprocal": lambda x: 1 / x,
    "rsqrt": lambda x: _power(x, -0.5),
    "atan": lambda x: x.apply(ops.ATAN2, 1),
    "sigmoid": _sigmoid,
    "softplus": _softplus,
    "logaddexp": _logaddexp,
    "xlogy": _xlogy,
    "tanh_backward": lambda g, y: g * (1 - y * y),
    "sigmoid_backward": lambda g, y: g * (y * (1 - y)),
    "softplus_backward": lambda g, x, beta, top: g * _where(x * beta > top, 1, _sigmoid(x * beta)),
    "threshold_backward": lambda g, x, threshold: (~(x <= threshold)).keep(g),
    "abs": abs,
    **dict.fromkeys(("sgn", "sign"), lambda x: (x > 0) - (x < 0)),
    "relu": lambda x: _maximum(x, 0),
    **dict.fromkeys(("maximum", "clamp_min"), _maximum),
    **dict.fromkeys(("minimum", "clamp_max"), _minimum),
    "clamp": _clamp,
    "nan_to_num": _nan_to_num,
    "where": _where,
    "eq": Values.equals,
    "ne": lambda a, b: ~a.equals(b),
    **{name: getattr(Values, f"__{name}__") for name in ("lt", "le", "gt", "ge")},
    "isnan": lambda x: ~x.equals(x),
    **dict.fromkeys(("logical_not", "bitwise_not"), Values.__invert__),
    **dict.fromkeys(("logical_and", "bitwise_and"), lambda a, b: a.keep(~~a.of(b))),
    **dict.fromkeys(("logical_or", "bitwise_or"), lambda a, b: ~((~a) * ~a.of(b))),
    "sum": _sum,
    "amax": _largest,
    "any": lambda x, *rest: _largest(~~x, *rest),
    "amin": lambda x, *rest: -_largest(-x, *rest),
    "max": lambda x, *other: _maximum(x, *other) if other else _largest(x),
    "cumsum": _running_sum,
    "linalg_vector_norm": _norm,
    "_log_softmax": _log_softmax,
    "_softmax": lambda *args: _log_softmax(*args).exp(),
    "_softmax_backward_data": lambda g, y, dim, _: y * (g - _along(_sum, g * y, dim)),
    "_log_softmax_backward_data": lambda g, y, dim, _: g - y.exp() * _along(_sum, g, dim),
    **dict.fromkeys(("mm", "bmm"), _product),
}
