"""Check the arguments of a call, and flatten it into tensors and a structure."""

import functools
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from .._graph._capture import Arguments, Pure, capture
from .._graph._sparse import is_sparse
from .._problem import SaddleProblem, is_built_in
from ..prox._base import BuiltIn
from ..prox._blocks import split
from ._batch import Structure
from ._derivatives import Smooth
from ._term import Block, BuiltInBlock, UserBlock

Start = tuple[Tensor | None, Tensor | None]


@dataclass(frozen=True)
class Call:
    """One call of a layer, with its batch dimensions flattened into one."""

    structure: Structure
    tensors: Sequence[Tensor]
    batched: Sequence[bool]
    v0: Tensor
    w0: Tensor
    shape: tuple[int, ...]
    #: The dtype of the inputs and so of the results. That of the work may be wider.
    dtype: torch.dtype


def bind(
    problem: SaddleProblem,
    positional: Sequence[Tensor],
    named: Mapping[str, Tensor],
    start: Start | None = None,
) -> Call:
    inputs = _match(problem, positional, named)
    v0, w0 = _check_start(start)
    leading = {
        name: _leading(f"input {name!r}", x, problem.inputs[name]) for name, x in inputs.items()
    }
    for name, x in (("start[0]", v0), ("start[1]", w0)):
        if x is not None:
            leading[name] = tuple(x.shape[:-1])
    shape = _broadcast(leading)
    size = math.prod(shape)
    params = {name: problem.params[name] for name in problem.params}

    # Captured tensors have a say in the dtype and device, but only a probe finds them.
    known = [*inputs.values(), *params.values(), *problem.parameters(), *problem.buffers()]
    starts = [x for x in (v0, w0) if x is not None]
    found = _dtype(inputs.values(), known, starts), _device([*known, *starts])
    for _ in range(2):
        dtype, device = found
        arguments = Arguments(torch.promote_types(dtype, torch.float32), device)
        for name, x in inputs.items():
            if leading[name]:
                x = x.expand(*shape, *problem.inputs[name]).reshape(size, *problem.inputs[name])
            arguments.add_named(name, x, batched=bool(leading[name]))
        for name, x in params.items():
            arguments.add_named(name, x)
        structure = _structure(problem, arguments)
        known += arguments.sources
        found = _dtype(inputs.values(), known, starts), _device([*known, *starts])
        if found == (dtype, device):
            break

    def flat(name: str, x: Tensor | None, length: int) -> Tensor:
        if x is None:
            return torch.zeros(size, length, dtype=structure.dtype, device=device)
        _leading(name, x, (length,))
        return x.to(device, structure.dtype).expand(*shape, length).reshape(size, length).clone()

    v0, w0 = flat("start[0]", v0, structure.n), flat("start[1]", w0, structure.m)
    kept = _promoted(inputs.values()) or dtype
    return Call(structure, arguments.tensors, arguments.batched, v0, w0, shape, kept)


def _match(
    problem: SaddleProblem, positional: Sequence[Tensor], named: Mapping[str, Tensor]
) -> dict[str, Tensor]:
    expected = list(problem.inputs)
    if len(positional) > len(expected):
        raise TypeError(f"expected the {len(expected)} inputs {expected}, got {len(positional)}")
    inputs = dict(zip(expected, positional))
    for name, x in named.items():
        if name not in expected:
            raise TypeError(f"unknown input {name!r}; the problem's inputs are {expected}")
        if name in inputs:
            raise TypeError(f"input {name!r} was given twice, by position and by name")
        inputs[name] = x
    for name in expected:
        if name not in inputs:
            raise TypeError(
                f"missing input {name!r} of shape {problem.inputs[name]}; "
                f"expected {expected}, got {list(inputs)}"
            )
        x = inputs[name]
        if not isinstance(x, Tensor) or x.is_complex():
            kind = x.dtype if isinstance(x, Tensor) else type(x).__name__
            raise TypeError(f"input {name!r} must be a real tensor, got {kind}")
    return {name: inputs[name] for name in expected}


def _check_start(start: object) -> Start:
    if start is None:
        return None, None
    if not (
        isinstance(start, (tuple, list))
        and len(start) == 2
        and all(x is None or isinstance(x, Tensor) for x in start)
    ):
        got = [type(x).__name__ for x in start] if isinstance(start, (tuple, list)) else type(start)
        raise TypeError(f"start must be a pair of tensors (v0, w0), got {got}")
    return start[0], start[1]


def _leading(name: str, x: Tensor, sample: tuple[int, ...]) -> tuple[int, ...]:
    count = x.ndim - len(sample)
    if count < 0 or x.shape[count:] != sample:
        raise ValueError(
            f"{name} must have shape {sample} after any batch dimensions, got {tuple(x.shape)}"
        )
    if count and is_sparse(x):
        raise ValueError(f"{name} is sparse, so it must have shape {sample}, got {tuple(x.shape)}")
    return tuple(x.shape[:count])


def _broadcast(leading: Mapping[str, tuple[int, ...]]) -> tuple[int, ...]:
    try:
        return np.broadcast_shapes(*leading.values())
    except ValueError:
        got = ", ".join(f"{shape} for {name}" for name, shape in leading.items())
        raise ValueError(f"the batch dimensions must broadcast together, got {got}") from None


def _dtype(inputs: Iterable[Tensor], known: list[Tensor], starts: list[Tensor]) -> torch.dtype:
    """As in torch's own promotion, a constant scalar counts only if nothing else does."""
    main = [*inputs, *(x for x in known if x.ndim)]
    return _promoted(main) or _promoted(starts) or _promoted(known) or torch.get_default_dtype()


def _promoted(tensors: Iterable[Tensor]) -> torch.dtype | None:
    dtypes = {x.dtype for x in tensors if x.is_floating_point()}
    return functools.reduce(torch.promote_types, dtypes) if dtypes else None


def _device(tensors: Sequence[Tensor]) -> torch.device:
    """The first device other than the CPU, inputs first."""
    return next((x.device for x in tensors if x.device.type != "cpu"), torch.device("cpu"))


def home_device(problem: SaddleProblem, inputs: Sequence[object]) -> torch.device:
    given = [x for x in inputs if isinstance(x, Tensor)]
    return _device([*given, *problem.parameters(), *problem.buffers()])


def _structure(problem: SaddleProblem, arguments: Arguments) -> Structure:
    def function(role: str, length: int) -> Pure:
        target = getattr(problem, role)
        return capture(role, target, problem._arguments_of(role, target), [(length,)], arguments)

    def cost(role: str, length: int) -> Pure | None:
        pure = None if getattr(problem, role) is None else function(role, length)
        if pure is not None and pure.shape.numel() != 1:
            raise ValueError(f"{role} must return a scalar, got shape {tuple(pure.shape)}")
        return pure

    phi = function("phi", problem.n)
    if len(phi.shape) != 1:
        raise ValueError(
            f"phi must return a vector of shape (m,), got shape {tuple(phi.shape)}; "
            "end it with .reshape(-1)"
        )
    n, m = problem.n, phi.shape[0]
    smooth = Smooth(phi, cost("f", n), cost("g", m) if m else None)
    primal, dual = _blocks(problem, "primal", n, arguments), _blocks(problem, "dual", m, arguments)
    keys = tuple(
        part.key if part else "absent" for part in (*vars(smooth).values(), *primal, *dual)
    )
    layout = tuple(
        (x.shape[batched:], x.dtype) for x, batched in zip(arguments.tensors, arguments.batched)
    )
    key = (keys, layout, arguments.dtype, arguments.device) if all(keys) else None
    return Structure(smooth, primal, dual, n, m, arguments.dtype, arguments.device, key)


def _blocks(problem: SaddleProblem, role: str, total: int, arguments: Arguments) -> list[Block]:
    blocks: list[Block] = []
    for term, length in split(getattr(problem, role), total, role):
        where = f"{role} ({type(term).__name__})"
        if not is_built_in(term):
            names = problem._arguments_of(where, term.prox, leading=2)
            pure = capture(where, term.prox, names, [(length,), ()], arguments)
            if pure.shape != (length,):
                raise ValueError(
                    f"{where}: prox must return shape {(length,)}, got {tuple(pure.shape)}"
                )
            blocks.append(UserBlock(pure, length, (role, len(blocks))))
            continue
        assert isinstance(term, BuiltIn)
        last = blocks[-1] if blocks else None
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
        if not isinstance(value, (str, Tensor)):
            value = torch.full((), value, dtype=arguments.dtype, device=arguments.device)
        slot = arguments.slots[value] if isinstance(value, str) else arguments.add(value)
        shape = tuple(arguments.tensors[slot].shape[arguments.batched[slot] :])
        if shape not in ((), (1,), (allowed,)):
            expected = "()" if allowed == 1 else f"() or {(allowed,)}"
            raise ValueError(f"{where}: {name} must have shape {expected}, got {shape}")
        settings.append(slot)
    return tuple(settings)
