"""Parts of a step that `torch.compile` may turn into single kernels.

A kernel is a pure function of nested tuples of tensors. The loops and the host's decisions stay in
Python around the kernels, so a compiled solve runs the same code, and takes the same steps.

Any other object that holds tensors has a method `_open`, which returns what tells it from others of
its class, its parts, and a function that makes it from those.
"""

import functools
import warnings
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from ._torch import compile_flat

F = TypeVar("F", bound=Callable[..., Any])
Build = Callable[[Iterator[Tensor]], Any]


class _Session(NamedTuple):
    #: The problem's compiled kernels; None for one that did not compile.
    known: dict[Hashable, Any]
    size: int


_session: ContextVar[_Session | None] = ContextVar("session", default=None)
_tracing: ContextVar[bool] = ContextVar("tracing", default=False)
is_tracing = _tracing.get


def is_compiled() -> bool:
    return _session.get() is not None


@contextmanager
def compiled(known: dict[Hashable, Any], size: int) -> Iterator[None]:
    """Within this, kernels for batches of `size` samples are compiled at their first call."""
    token = _session.set(_Session(known, size))
    try:
        yield
    finally:
        _session.reset(token)


def kernel(function: F) -> F:
    """Its results must hold nothing but tuples, tensors, matrices and constants."""

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        if (session := _session.get()) is None or _tracing.get():
            return function(*args)
        tensors: list[Tensor] = []
        key = function, _describe(args, tensors, session.size, {})
        if key not in session.known:
            session.known[key] = _compile(function, args, tensors, session.size)
        if (found := session.known[key]) is None:
            return function(*args)
        return found[1](iter(found[0](*(x.contiguous() for x in tensors))))

    return call  # type: ignore[return-value]


def _has_batch(x: Tensor, size: int) -> bool:
    """Whatever samples share has a first dimension of 1."""
    return size > 1 and x.shape[0] == size


def _describe(x: Any, tensors: list[Tensor], size: int, seen: dict[int, int]) -> Any:
    """All of `x` but the values of its tensors, which are listed, and the size of the batch."""
    if isinstance(x, Tensor):
        tensors.append(x)
        return x.shape[1:], _has_batch(x, size) or x.shape[:1], x.dtype
    if isinstance(x, (tuple, list)):
        return tuple([_describe(item, tensors, size, seen) for item in x])
    if not hasattr(x, "_open"):
        return x
    if id(x) in seen:
        return seen[id(x)]
    seen[id(x)], (key, parts, _) = len(seen), x._open()
    return type(x), key, _describe(parts, tensors, size, seen)


def _builder(x: Any, seen: dict[int, list[Any]]) -> Build:
    """Makes an `x` from other tensors, taken in the order of `_describe`."""
    if isinstance(x, Tensor):
        return next
    if isinstance(x, (tuple, list)):
        items, kind = [_builder(item, seen) for item in x], getattr(type(x), "_make", type(x))
        return lambda tensors: kind([build(tensors) for build in items])
    if not hasattr(x, "_open"):
        return lambda _: x
    if id(x) in seen:
        made = seen[id(x)]
        return lambda _: made[0]
    made, (_, parts, make) = seen.setdefault(id(x), [None]), x._open()
    build = _builder(parts, seen)

    def first(tensors: Iterator[Tensor]) -> Any:
        made[0] = result = make(*build(tensors))
        return result

    return first


def _compile(
    function: Callable[..., Any], args: tuple, tensors: list[Tensor], size: int
) -> tuple[Callable[..., Any], Build] | None:
    build_arguments, build_results = _builder(args, {}), []

    def flat(*tensors: Tensor) -> list[Tensor]:
        results, leaves = function(*build_arguments(iter(tensors))), list[Tensor]()
        _describe(results, leaves, 0, {})
        build_results.append(_builder(results, {}))
        return leaves

    token = _tracing.set(True)
    try:
        batched = [_has_batch(x, size) for x in tensors]
        with torch.inference_mode(False), torch.no_grad():
            code = compile_flat(
                flat, [x.clone(memory_format=torch.contiguous_format) for x in tensors], batched
            )
        return code, build_results[0]
    except Exception as error:
        warnings.warn(
            f"GPDCMLayer: {function.__name__} did not compile, and runs eagerly: {error}",
            stacklevel=1,
        )
        return None
    finally:
        _tracing.reset(token)
