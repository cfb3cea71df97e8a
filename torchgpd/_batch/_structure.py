"""Probe a problem's functions and terms, and find or build their graphs."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from .._graph._arguments import Arguments, examples
from .._graph._capture import Capture, Function, capture
from .._graph._nodes import REAL
from .._problem import SaddleProblem, is_built_in
from ..prox._base import BuiltIn, Prox
from ..prox._blocks import split
from ._batch import Structure
from ._form import Form, build_form, remembered
from ._term import Block, BuiltInBlock, UserBlock

#: A built-in block, or the name and length of a user's term whose graph is yet to come.
_Pending = BuiltInBlock | tuple[str, int]


def structure_of(problem: SaddleProblem, arguments: Arguments) -> Structure:
    captures = _functions(problem, arguments)
    n, (m,) = problem.n, captures["phi"].shapes[0]
    primal = _blocks(problem, "primal", split(problem.primal, n, "primal"), arguments, captures)
    dual = _blocks(problem, "dual", split(problem.dual, m, "dual"), arguments, captures)

    def build() -> Form:
        data = examples(arguments.tensors, arguments.batched)
        data = [x.to(REAL) if x.is_floating_point() else x for x in data]
        return build_form(captures, data, n, arguments.device)

    def complete(block: _Pending) -> Block:
        if isinstance(block, BuiltInBlock):
            return block
        graph, separable = form.terms[block[0]]
        return UserBlock(graph, block[1], block[0], separable)

    form = remembered(_key(captures, n, arguments), build)
    blocks = ([*map(complete, side)] for side in (primal, dual))
    return Structure(form, *blocks, n, m, arguments.dtype, arguments.device)  # type: ignore[call-arg, arg-type]


def _key(captures: dict[str, Capture], n: int, arguments: Arguments) -> tuple | None:
    if any(captured.key is None for captured in captures.values()):
        return None
    functions = ((role, *x.function.leading, x.key) for role, x in captures.items())
    layout = ((x.shape[flag:], x.dtype) for x, flag in zip(arguments.tensors, arguments.batched))
    return *functions, *layout, arguments.device, torch.get_default_dtype()


def _functions(problem: SaddleProblem, arguments: Arguments) -> dict[str, Capture]:
    def probe(role: str, length: int) -> Capture:
        target = getattr(problem, role)
        names = problem._arguments_of(role, target)
        return capture(Function(role, target, names, [(length,)], _caller(role)), arguments)

    captures = {"phi": probe("phi", problem.n)}
    if len(shape := captures["phi"].shapes[0]) != 1:
        raise ValueError(
            f"phi must return a vector of shape (m,), got shape {shape}; end it with .reshape(-1)"
        )
    for role, length in (("f", problem.n), ("g", shape[0])):
        if getattr(problem, role) is not None and length:
            captures[role] = probe(role, length)
            if any(size != 1 for size in captures[role].shapes[0]):
                raise ValueError(
                    f"{role} must return a scalar, got shape {captures[role].shapes[0]}"
                )
    return captures


def _caller(role: str) -> Any:
    def call(target: Any, leading: Sequence[Tensor], named: dict[str, Tensor]) -> list[Tensor]:
        if not isinstance(out := target(*leading, **named), Tensor):
            raise TypeError(f"{role} must return a tensor, got {type(out).__name__}")
        return [out]

    return call


def _blocks(
    problem: SaddleProblem,
    role: str,
    terms: Sequence[tuple[Prox, int]],
    arguments: Arguments,
    captures: dict[str, Capture],
) -> list[_Pending]:
    blocks: list[_Pending] = []
    for term, length in terms:
        where, last = f"{role} ({type(term).__name__})", blocks[-1] if blocks else None
        if not is_built_in(term):
            name, names = f"{role} {len(blocks)}", problem._arguments_of(where, term.prox, 2)
            function = Function(where, term.prox, names, [(length,), ()], _caller(where))
            captures[name] = capture(function, arguments)
            if (shape := captures[name].shapes[0]) != (length,):
                raise ValueError(f"{where}: prox must return shape {(length,)}, got {shape}")
            blocks.append((name, length))
            continue
        assert isinstance(term, BuiltIn)
        if isinstance(last, BuiltInBlock) and _repeats(last, term, length):
            blocks[-1] = replace(last, length=last.length + length, repeats=last.repeats + 1)
        else:
            blocks.append(BuiltInBlock(term, length, _settings(where, term, length, arguments)))
    return blocks


def _repeats(block: BuiltInBlock, term: BuiltIn, length: int) -> bool:
    return (
        type(block.term) is type(term)
        and block.length == length * block.repeats
        and block.term._setting_length(length) == term._setting_length(length)
        and all(
            a is b or (isinstance(a, (float, str)) and isinstance(b, (float, str)) and a == b)
            for a, b in zip(block.term._settings().values(), term._settings().values())
        )
    )


def _settings(where: str, term: BuiltIn, length: int, arguments: Arguments) -> tuple[int, ...]:
    allowed = term._setting_length(length)
    settings = []
    for name, value in term._settings().items():
        if isinstance(value, str):
            own = arguments.slots.get(value)
            slot = arguments.lift(arguments.shared[value]) if own is None else own
        elif isinstance(value, Tensor):
            slot = arguments.lift(value)
        else:
            number = torch.full((), value, dtype=arguments.dtype, device=arguments.device)
            slot = arguments.append(number, False)
        shape = tuple(arguments.tensors[slot].shape[arguments.batched[slot] :])
        if shape not in ((), (1,), (allowed,)):
            expected = "()" if allowed == 1 else f"() or {(allowed,)}"
            raise ValueError(f"{where}: {name} must have shape {expected}, got {shape}")
        settings.append(slot)
    return tuple(settings)
