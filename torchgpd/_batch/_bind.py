"""Check the arguments of a call, and flatten it into tensors and a structure."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial, reduce

import torch
from torch import Tensor

from .._devices import CPU, copied, device_of_results, first_device, has_float64
from .._form._form import Wishes
from .._graph._arguments import Arguments, StandIns
from .._graph._capture import Failure
from .._graph._nodes import REAL
from .._graph._respell import is_sparse
from .._problem import SaddleProblem
from .._solution import Solution
from .._torch import example_size, tensors_of
from ._batch import Batch, Structure
from ._data import Data
from ._functions import as_given_to_functions
from ._recall import recall
from ._structure import probe

Start = tuple[Tensor | None, Tensor | None] | Solution

#: These defer all work, while the layer reads the functions by running them.
_DEFERRING = ("lazy", "xla")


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
    #: Likewise the device.
    device: torch.device
    #: The first device other than the CPU that any tensor came on, and how many entries they have.
    home: torch.device
    moved: int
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
    to_host: bool = False,
) -> Call:
    """With `to_host` the data leaves its device, unless a function is tied to that."""
    inputs = _match(problem, positional, named)
    v0, w0 = _check_start(start)
    leading = {
        name: leading_shape(f"input {name!r}", x, problem.inputs[name])
        for name, x in inputs.items()
    }
    for name, x in (("start[0]", v0), ("start[1]", w0)):
        if x is not None:
            leading[name] = tuple(x.shape[:-1])
    shape = broadcast_batches(leading)
    size = math.prod(shape)
    params = {name: problem.params[name] for name in problem.params}

    # Captured tensors have a say in the dtype and device, but only a probe finds them.
    known = [*inputs.values(), *tensors_of(problem)]
    starts = [x for x in (v0, w0) if x is not None]
    found = _dtype(inputs.values(), known, starts), first_device([*known, *starts])
    own = {
        name: x.expand(*shape, *problem.inputs[name]).reshape(size, *problem.inputs[name])
        if len(shape) != 1 or leading[name] != shape
        else x
        for name, x in inputs.items()
        if leading[name]
    }
    shared = params | {name: x for name, x in inputs.items() if name not in own}
    shared = {name: as_given_to_functions(problem, x) for name, x in shared.items()}

    def new_arguments(
        dtype: torch.dtype, given: torch.dtype, home: torch.device, device: torch.device
    ) -> Arguments:
        arguments = Arguments(dtype, given, home, device, stand_ins)
        arguments.name(own, batched=True)
        arguments.name(shared, batched=False)
        return arguments

    while True:
        dtype, home = found
        device = _place(home, to_host)
        try:
            structured, arguments = recall(
                problem, partial(new_arguments, REAL, *found, device), lift
            )
        except Failure:
            if dtype == REAL or (device != home and has_float64(home)):
                raise
            # A custom operation or a script may be tied to a narrower dtype.
            arguments = new_arguments(torch.promote_types(dtype, torch.float32), *found, device)
            structured = probe(problem, arguments, lift)
        if arguments.sources:
            known += arguments.sources
            found = _dtype(inputs.values(), known, starts), home
            if home == CPU:
                found = found[0], first_device(known)
        to_host &= not arguments.tied
        if found[1] == home and _place(home, to_host) == device:
            break
    arguments.given = found[0]
    structure = structured(prefer(device))

    def flat(name: str, x: Tensor | None, length: int) -> Tensor:
        if x is None:
            return torch.zeros(size, length, dtype=REAL, device=device)
        leading_shape(name, x, (length,))
        return copied(x, device, REAL).expand(*shape, length).reshape(size, length).contiguous()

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
        home if home == CPU else device_of_results([*inputs.values()], home),
        home,
        0 if home == CPU else sum(example_size(x.numel()) for x in {*known} if not is_sparse(x)),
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


def _place(home: torch.device, to_host: bool) -> torch.device:
    """Where the functions are evaluated."""
    if home == CPU:
        return home
    if home.type in _DEFERRING:
        raise TypeError(
            f"GPDCMLayer cannot run on the {home.type} device: it reads the functions by running "
            "them, and that defers all work. Keep the layer and the tensors that it captures on "
            "the CPU, and call `layer(x.cpu()).to(x.device)`; gradients pass through both moves."
        )
    return CPU if (to_host and home.type != "meta") or not has_float64(home) else home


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
        raise TypeError(
            f"start must be a pair of tensors (v0, w0), a dict or a Solution, got {got}"
        )
    return start[0], start[1]


def leading_shape(name: str, x: Tensor, sample: tuple[int, ...]) -> tuple[int, ...]:
    count = x.ndim - len(sample)
    if count < 0 or x.shape[count:] != sample:
        raise ValueError(
            f"{name} must have shape {sample} after any batch dimensions, got {tuple(x.shape)}"
        )
    if count and is_sparse(x):
        raise ValueError(f"{name} is sparse, so it must have shape {sample}, got {tuple(x.shape)}")
    return tuple(x.shape[:count])


def broadcast_batches(leading: Mapping[str, tuple[int, ...]]) -> tuple[int, ...]:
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


def home_device(problem: SaddleProblem, inputs: Sequence[object]) -> torch.device:
    given = [x for x in inputs if isinstance(x, Tensor)]
    return first_device([*given, *tensors_of(problem)])
