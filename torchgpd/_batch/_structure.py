"""Probe a problem's functions and terms, and find or build their graphs."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from .._certificate._rounding import disagreement
from .._form._bounds import Slice
from .._form._cache import is_new, note_compared, remembered
from .._form._form import Form, Request, Wishes, build_form
from .._graph._arguments import Arguments, examples
from .._graph._capture import Capture, Function, capture, lower, naming
from .._graph._nodes import REAL
from .._graph._players import MAXIMIZER, MINIMIZER
from .._graph._tape import fixed
from .._graph._unseen import refuse_unseen
from .._lift._rewrite import Piece
from .._named import NamedProblem
from .._problem import SaddleProblem, is_built_in
from .._torch import with_values
from ..prox import Box, Free, NonNegative, Semidefinite
from ..prox._base import BuiltIn, Prox
from ..prox._blocks import split
from ._batch import Structure
from ._compare import compare
from ._data import Derived, Number, Setting
from ._functions import caller, functions_of
from ._term import Block, BuiltInBlock, UserBlock

#: A built-in block, or the name, length and side of a user's term whose graph is yet to come.
_Pending = BuiltInBlock | tuple[str, int, int]
_BOX = Box(-math.inf, math.inf)


def probe(
    problem: SaddleProblem, arguments: Arguments, lift: bool
) -> Callable[[Wishes], Structure]:
    """Call the functions, which leaves in `arguments` all the data, in float64."""
    captures, terms, entries = functions_of(problem, arguments)
    primal = [
        block
        for side, (role, term, length) in zip((MINIMIZER, MAXIMIZER), problem._players())
        for block in _blocks(problem, role, side, split(term, length, role), arguments, captures)
    ]
    dual = _blocks(problem, "dual", MINIMIZER, terms, arguments, captures)
    if any(x.key is None for x in captures.values()):
        arguments.work = None
        arguments.tie()
    if arguments.dtype != REAL:
        arguments.tensors = [x.to(REAL) if x.is_floating_point() else x for x in arguments.tensors]
    bounded = "g" not in captures and all(
        type(x) in (Free, NonNegative, Semidefinite) for x, _ in terms
    )
    slices = tuple(map(_slice, primal)), tuple(map(_slice, dual))
    variables = problem.variables if isinstance(problem, NamedProblem) else {}
    names, shapes = tuple(variables), tuple(variables.values()) or ((math.isqrt(problem.n),) * 2,)
    sets = [x for _, term, _ in problem._players() for x in getattr(term, "terms", [term])]
    with_sets = tuple(name for name, term in zip(names, sets) if type(term) is not Free)

    def structure(wishes: Wishes) -> Structure:
        request = Request(lift, bounded, entries, problem.n, *slices, wishes, problem._convex)
        form = _form(captures, request, arguments)
        dtype = torch.promote_types(arguments.given, torch.float32)
        sides = _completed(form, primal, dual, disagreement(dtype))
        n, m = (sum(block.length for block in side) for side in sides)
        place = arguments.device, arguments.traced
        return Structure(form, *sides, n, m, shapes, dtype, *place, names, with_sets)

    return structure


def _form(captures: dict[str, Capture], request: Request, arguments: Arguments) -> Form:
    def build(changing: bool) -> Form:
        tensors, batched = arguments.tensors, arguments.batched
        data = examples(tensors, batched)
        known = {
            slot: data[slot]
            for slot, x in enumerate(tensors)
            if not (batched[slot] or x.is_floating_point()) and with_values(x) is not None
        }
        lowered = {role: lower(x, data, batched, arguments.device) for role, x in captures.items()}
        for role, (graph, _) in lowered.items():
            if role in ("f", "phi", "g") and is_new(captures[role].key):  # A prox may jump.
                with naming(captures[role].function):
                    refuse_unseen(graph, data)
            if is_new(captures[role].key) and not arguments.traced:
                compare(
                    captures[role], graph, arguments, request.entries if role == "phi" else None
                )
                note_compared(captures[role].key)
        return build_form(captures, lowered, data, known, request, arguments.device, changing)

    key, device = _key(captures, request, arguments), arguments.left or arguments.device
    return remembered(key, arguments.tensors, build, device)


def _completed(
    form: Form, primal: Sequence[_Pending], dual: Sequence[_Pending], rounding: float
) -> tuple[list[Block], list[Block]]:
    """With users' terms, the bounds that were read, and the terms on all that was added."""

    def complete(own: Sequence[_Pending], added: Sequence[Piece]) -> list[Block]:
        blocks: list[Block] = [
            x if isinstance(x, BuiltInBlock) else UserBlock(*form.terms[x[0]], x[1], x[0], x[2])
            for x in own
        ]
        return blocks + [_added(piece, form) for piece in added]

    blocks = complete(primal, form.extension.primal)
    if (bounds := form.bounds) is not None:
        name, settings = f"bounds to {rounding}", partial(bounds.settings, rounding)
        for k, i in enumerate(bounds.boxes):
            ends = tuple(Derived(name, 2 * k + end, settings) for end in (0, 1))
            blocks[i] = BuiltInBlock(_BOX, blocks[i].length, ends, side=blocks[i].side)
    return blocks, complete(dual, [*form.rows, *form.extension.dual])


def _slice(block: _Pending) -> Slice:
    if not isinstance(block, BuiltInBlock):
        return Slice(block[1], None, block[0])
    layout = () if block.separable else block.term._layout(block.length // block.repeats)
    return Slice(block.length, layout, "", type(block.term), block.settings)


def _key(captures: dict[str, Capture], request: Request, arguments: Arguments) -> tuple | None:
    if any(captured.key is None for captured in captures.values()):
        return None
    functions = ((role, *x.function.leading, x.key) for role, x in captures.items())
    layout = (
        (fixed(x.shape[flag:]), x.dtype) for x, flag in zip(arguments.tensors, arguments.batched)
    )
    return *functions, *layout, request, arguments.device, torch.get_default_dtype()


def _added(piece: Piece, form: Form) -> BuiltInBlock:
    settings: list[Setting] = [Number(x) for x in [*piece.term._settings().values()][:-1]]  # type: ignore[arg-type]
    if piece.weight is not None:
        settings.append(Derived("weights", piece.weight, form.extension.weights))
    length = piece.count * piece.length
    return BuiltInBlock(
        piece.term,
        length,
        tuple(settings),
        1 if piece.term._separable else piece.count,
        True,
        piece.side,
    )


def _blocks(
    problem: SaddleProblem,
    role: str,
    side: int,
    terms: Sequence[tuple[Prox, int]],
    arguments: Arguments,
    captures: dict[str, Capture],
) -> list[_Pending]:
    blocks: list[_Pending] = []
    for term, length in terms:
        where, last = f"{role} ({type(term).__name__})", blocks[-1] if blocks else None
        if not is_built_in(term):
            name, names = f"{role} {len(blocks)}", problem._arguments_of(where, term.prox, 2)
            function = Function(where, term.prox, names, [(length,), ()], caller(where))
            captures[name] = capture(function, arguments)
            if (shape := captures[name].shapes[0]) != (length,):
                raise ValueError(f"{where}: prox must return shape {(length,)}, got {shape}")
            blocks.append((name, length, side))
            continue
        assert isinstance(term, BuiltIn)
        if isinstance(last, BuiltInBlock) and _repeats(last, term, length):
            blocks[-1] = replace(last, length=last.length + length, repeats=last.repeats + 1)
        else:
            blocks.append(
                BuiltInBlock(term, length, _settings(where, term, length, arguments), side=side)
            )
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
            slot = arguments.number(value)
        shape = tuple(arguments.tensors[slot].shape[arguments.batched[slot] :])
        if shape not in ((), (1,), (allowed,)):
            expected = "()" if allowed == 1 else f"() or {(allowed,)}"
            raise ValueError(f"{where}: {name} must have shape {expected}, got {shape}")
        settings.append(slot)
    return tuple(settings)
