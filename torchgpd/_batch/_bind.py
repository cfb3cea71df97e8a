"""Check the arguments of a call, and flatten it into tensors and a structure."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial, reduce

import torch
from torch import Tensor

from .._form._form import Wishes
from .._graph._arguments import Arguments, StandIns
from .._graph._capture import Failure
from .._graph._nodes import CPU, REAL
from .._graph._respell import is_sparse
from .._problem import SaddleProblem
from .._solution import Solution
from .._torch import tensors_of
from ._batch import Batch, Structure
from ._data import Data
from ._functions import as_given_to_functions
from ._recall import recall
from ._structure import probe

Start = tuple[Tensor | None, Tensor | None] | Solution

#: The devices that are refused, and why.
_UNFIT = {
    "mps": "it solves in float64, which that lacks",
    **dict.fromkeys(
        ("lazy", "xla"), "it reads the functions by running them, and that defers all work"
    ),
}


@dataclass(frozen=True)
class Call:
    """One call of a layer, with its batch dimensions flattened into one."""

    structure: Structure
    tensors: Sequence[Tensor]
    batched: Sequence[bool]
    v0: Tensor
    w0: Tensor
    shape: tuple[int, ...]
    #: The dtype of the inputs, and so of the results.
    dtype: torch.dtype
    #: The structure that other wishes would have given, with no call that a function could notice.
    restructured: Callable[[Wishes], Structure]


def bind(
    problem: SaddleProblem,
    positional: Sequence[Tensor],
    named: Mapping[str, Tensor],
    start: Start | None = None,
    lift: bool = True,
    prefer: Callable[[torch.device], Wishes] = lambda _: Wishes(),
    stand_ins: StandIns = (),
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
    known = [*inputs.values(), *tensors_of(problem)]
    starts = [x for x in (v0, w0) if x is not None]
    found = _dtype(inputs.values(), known, starts), _device([*known, *starts])
    own = {
        name: x.expand(*shape, *problem.inputs[name]).reshape(size, *problem.inputs[name])
        if len(shape) != 1 or leading[name] != shape
        else x
        for name, x in inputs.items()
        if leading[name]
    }
    shared = params | {name: x for name, x in inputs.items() if name not in own}
    shared = {name: as_given_to_functions(problem, x) for name, x in shared.items()}

    def new_arguments(dtype: torch.dtype, given: torch.dtype, device: torch.device) -> Arguments:
        arguments = Arguments(dtype, given, device, stand_ins)
        arguments.name(own, batched=True)
        arguments.name(shared, batched=False)
        return arguments

    for _ in range(2):
        dtype, device = found
        _vet_device(device)
        try:
            structured, arguments = recall(problem, partial(new_arguments, REAL, *found), lift)
        except Failure:
            if dtype == REAL:
                raise
            # A custom operation or a script may be tied to a narrower dtype.
            arguments = new_arguments(torch.promote_types(dtype, torch.float32), *found)
            structured = probe(problem, arguments, lift)
        if arguments.sources:
            known += arguments.sources
            found = _dtype(inputs.values(), known, starts), _device([*known, *starts])
        if found[1] == device:
            break
    arguments.given = found[0]
    structure = structured(prefer(device))

    def flat(name: str, x: Tensor | None, length: int) -> Tensor:
        if x is None:
            return torch.zeros(size, length, dtype=REAL, device=device)
        _leading(name, x, (length,))
        return x.to(device, REAL).expand(*shape, length).reshape(size, length).clone()

    tensors, batched = arguments.tensors, arguments.batched
    if starts:
        data = Batch.of(structure, tensors, batched, size, differentiable=True).data
        pair = _warm_start(structure, data, flat, v0, w0, _whole_start(start, structure))
    else:
        pair = flat("", None, structure.n), flat("", None, structure.m)
    return Call(
        structure,
        tensors,
        batched,
        *pair,
        shape,
        _promoted(inputs.values()) or found[0],
        structured,
    )


def _warm_start(
    structure: Structure,
    data: Data,
    flat: Callable[[str, Tensor | None, int], Tensor],
    v0: Tensor | None,
    w0: Tensor | None,
    whole: tuple[Tensor, Tensor] | None,
) -> tuple[Tensor, Tensor]:
    """The solver's v and w. `flat` checks a tensor's length, and gives it the flat batch."""
    declared = structure.declared
    v = flat("start[0]", v0, declared.minimized)
    if declared.is_game:
        v = torch.cat([v, flat("start[1]", w0, declared.n - declared.minimized)], -1)
        w = flat("", None, declared.rows)
    else:
        w = declared.rows_from(flat("start[1]", w0, declared.m))
    if whole is not None:
        old_v, old_w = flat("start", whole[0], structure.n), flat("start", whole[1], structure.m)
        own = w[:, :0] if declared.has_matrices or declared.is_game else w
        return torch.cat([v, old_v[:, declared.n :]], -1), torch.cat(
            [own, old_w[:, own.shape[1] :]], -1
        )
    if (structure.n, structure.m) != (declared.n, declared.rows):
        v, w = data.map("completed", structure.form.extension.completed, v, w)
    return v, w


def _whole_start(start: object, structure: Structure) -> tuple[Tensor, Tensor] | None:
    """What a solution remembers of the variables and rows that were added, if that fits."""
    if not isinstance(start, Solution) or (whole := start._whole) is None:
        return None
    shapes = (*start.v.shape[:-1], structure.n), (*start.w.shape[:-1], structure.m)
    return whole if (whole[0].shape, whole[1].shape) == shapes else None


def _vet_device(device: torch.device) -> None:
    if device.type in _UNFIT:
        raise TypeError(
            f"GPDCMLayer cannot run on the {device.type} device: {_UNFIT[device.type]}. Keep the "
            "layer and the tensors that it captures on the CPU, and call "
            "`layer(x.cpu()).to(x.device)`; gradients pass through both moves."
        )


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


def _check_start(start: object) -> tuple[Tensor | None, Tensor | None]:
    if isinstance(start, Solution):
        return start.v, start.w
    if start is None:
        return None, None
    if not (
        isinstance(start, (tuple, list))
        and len(start) == 2
        and all(x is None or isinstance(x, Tensor) for x in start)
    ):
        got = [type(x).__name__ for x in start] if isinstance(start, (tuple, list)) else type(start)
        raise TypeError(f"start must be a pair of tensors (v0, w0) or a Solution, got {got}")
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
        shapes = [shape for shape in leading.values() if shape]
        if all(shape == shapes[0] for shape in shapes):
            return shapes[0] if shapes else ()
        return tuple(torch.broadcast_shapes(*shapes))
    except RuntimeError:
        got = ", ".join(f"{shape} for {name}" for name, shape in leading.items())
        raise ValueError(f"the batch dimensions must broadcast together, got {got}") from None


def _dtype(inputs: Iterable[Tensor], known: list[Tensor], starts: list[Tensor]) -> torch.dtype:
    """As in torch's own promotion, a constant scalar counts only if nothing else does."""
    main = [*inputs, *(x for x in known if x.ndim)]
    return _promoted(main) or _promoted(starts) or _promoted(known) or torch.get_default_dtype()


def _promoted(tensors: Iterable[Tensor]) -> torch.dtype | None:
    dtypes = {x.dtype for x in tensors if x.is_floating_point()}
    return reduce(torch.promote_types, dtypes) if dtypes else None


def _device(tensors: Sequence[Tensor]) -> torch.device:
    """The first device other than the CPU, inputs first."""
    return next((x.device for x in tensors if not x.is_cpu), CPU)


def home_device(problem: SaddleProblem, inputs: Sequence[object]) -> torch.device:
    given = [x for x in inputs if isinstance(x, Tensor)]
    return _device([*given, *tensors_of(problem)])
