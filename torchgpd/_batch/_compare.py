"""Compare each new graph with the user's own function, run plainly on real samples."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.fx import Graph

from .._form._constraints import Entry
from .._graph._arguments import Arguments
from .._graph._calls import devices_of, map_tensors, tensors_in
from .._graph._capture import Capture
from .._graph._nodes import REAL, is_opaque, run
from .._torch import DispatchMode, schema_of, with_values

#: The sizes of the points. Positive ones are inside most domains, and mixed ones cross most kinks.
_SIZES, _MIXED = (0.3, 2.0, 0.7, 3.0), (False, False, True, True)
#: Results may differ by this power of their rounding error, relative to the largest.
_DIGITS = 0.4
Plain = Callable[[torch.dtype], list[Tensor] | None]


@torch.no_grad()
def compare(
    captured: Capture, graph: Graph, arguments: Arguments, entries: Sequence[Entry] | None
) -> None:
    """Refuse a graph that gives other results. Call it through `apart`.

    `entries` are those of the function, if it returns constraints. A function whose results change
    from run to run, or that cannot be run without the layer's casts, gives no evidence.
    """
    tensors = [with_values(x) for x in arguments.tensors]
    if captured.key is None or not captured.repeatable or any(map(is_opaque, graph.nodes)):
        return
    if arguments.device.type == "meta" or any(x is None for x in tensors):
        return
    function, trials, largest = captured.function, [], 0.0
    devices = devices_of([*arguments.sources, *arguments.derived.values()]) | {arguments.device}
    mode = _OnOneDevice(arguments.device) if len(devices) > 1 else nullcontext()
    for sample, leading, data in _probes(captured, tensors, arguments):  # type: ignore[arg-type]
        named = {
            name: data[arguments.slots[name]] if name in arguments.slots else arguments.shared[name]
            for name in function.names
        }
        try:
            found = run(graph, *leading, *data)
        except RuntimeError:  # A decomposition of a matrix that is not finite.
            continue
        largest = max(largest, _largest(found[0]))
        trials.append((sample, found, partial(_plainly, mode, function.plain, leading, named)))

    def miss_in(dtype: torch.dtype, found: Sequence[Tensor], call: Plain) -> float | None:
        """Zero if it is within rounding, and None if there is no evidence."""
        if (plain := call(dtype)) is None:
            return None
        miss = (
            _missed_value(found[0], plain[0])
            if entries is None
            else _missed_flags(found, plain, entries)
        )
        dtypes = dtype, *(x.dtype for x in plain if x.is_floating_point())
        eps = max(captured.eps, *(torch.finfo(x).eps for x in dtypes))
        return miss if miss > eps**_DIGITS * largest and _are_same(call(dtype), plain) else 0.0

    for sample, found, call in trials:
        # In the caller's dtype a cast copies as the caller expects, while float64 rounds less.
        miss = miss_in(REAL, found, call)
        if miss != 0 and arguments.given != REAL:
            other = miss_in(arguments.given, found, call)
            miss = miss if other is None else other
        if miss:
            raise ValueError(
                f"{function.label} was not recorded faithfully: on sample {sample}, its graph "
                f"differs from a plain call by {miss:.3g}. Look for a write through a view or an "
                "alias, or for a branch on a tensor's dtype or identity, and build the result "
                "from new tensors instead."
            )


def _probes(
    captured: Capture, tensors: Sequence[Tensor], arguments: Arguments
) -> Iterator[tuple[int, list[Tensor], list[Tensor]]]:
    size = next((len(x) for x, flag in zip(tensors, arguments.batched) if flag), 1)
    generator = torch.Generator().manual_seed(0)
    for k, (scale, mixed) in enumerate(zip(_SIZES, _MIXED) if size else ()):
        sample = (size - 1) * ((3 * k + 3) % len(_SIZES)) // (len(_SIZES) - 1)
        leading = [
            scale
            * (torch.rand(shape, generator=generator, dtype=REAL) - (0.5 * mixed if shape else -1))
            for shape in captured.function.leading
        ]
        data = [x[sample] if flag else x for x, flag in zip(tensors, arguments.batched)]
        yield sample, [x.to(arguments.device) for x in leading], [x.detach() for x in data]


class _OnOneDevice(DispatchMode):
    """Brings over the tensors that a function captures or makes elsewhere, as the layer does."""

    def __init__(self, device: torch.device) -> None:
        super().__init__()
        self.device = device

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        tensors = tensors_in([*args, *(kwargs := kwargs or {}).values()])
        if len(devices_of(tensors)) > 1 and not schema_of(op).is_mutable:
            args, kwargs = map_tensors(lambda x: x.to(self.device), (args, kwargs))
        elif len(devices_of(tensors)) > 1:  # What is written to must not be a copy.
            target = kwargs.get("out", tensors[0])
            args, kwargs = map_tensors(lambda x: x.to(target.device), (args, kwargs))
        return op(*args, **kwargs)


def _plainly(
    mode: AbstractContextManager,
    call: Callable[..., list[Tensor]],
    leading: Sequence[Tensor],
    named: Mapping[str, Tensor],
    dtype: torch.dtype,
) -> list[Tensor] | None:
    """None if it does not run in that dtype."""

    def copy(x: Tensor) -> Tensor:
        plain = with_values(x)
        return (x if plain is None else plain).to(
            dtype if x.is_floating_point() else x.dtype, copy=True
        )

    try:
        with mode:
            return call([copy(x) for x in leading], {name: copy(x) for name, x in named.items()})
    except Exception:
        return None


def _are_same(again: Sequence[Tensor] | None, before: Sequence[Tensor]) -> bool:
    return again is not None and all(
        torch.equal(x.nan_to_num(0), y.nan_to_num(0)) for x, y in zip(again, before)
    )


def _largest(x: Tensor) -> float:
    return float(x.abs().nan_to_num(0, 0, 0).max()) if x.numel() else 0.0


def _missed_value(found: Tensor, plain: Tensor) -> float:
    return _largest(found - plain.to(found)) if found.shape == plain.shape else torch.inf


def _missed_flags(
    found: Sequence[Tensor], plain: Sequence[Tensor], entries: Sequence[Entry]
) -> float:
    """The largest row whose sign contradicts the flag that the function returned for it."""
    miss = 0.0
    for entry, rows, flags in zip(entries, found[1:], plain):
        if entry.spectral:
            matrices = rows.view(-1, entry.side, entry.side)
            if not matrices.isfinite().all():
                continue
            rows, flags = torch.linalg.eigvalsh(matrices)[:, -1], flags.all(-1)
        holds = rows == 0 if entry.sign == "==" else rows <= 0
        miss = max(miss, _largest(rows * (holds != flags.flatten().to(rows.device))))
    return miss
