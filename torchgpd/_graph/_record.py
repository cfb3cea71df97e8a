"""Record what a function does as a graph of ATen operations.

`make_fx` does this job too; docs/code.md says why it is not used.
"""

import operator
import sys
import threading
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.fx import Graph, Node
from torch.fx.node import map_aggregate

from .._parallel import in_thread
from .._torch import DispatchMode, QuickGraph, schema_of
from ._nodes import (
    REAL,
    add_call,
    add_constant,
    add_input,
    aten,
    describe,
    inputs_of,
    is_opaque,
    is_pointwise,
    op_name,
    run,
    upstream,
)

T = TypeVar("T")
_VIEWS_IN_PLACE = ("squeeze_", "unsqueeze_", "transpose_", "t_")
#: The seconds after which work says what it is.
_LONG = 3.0
_here = threading.local()


class Unrecordable(Exception):
    """The function does something that a graph cannot hold, so it must run eagerly."""


def apart(function: Callable[[], T], device: torch.device, doing: str = "") -> T:
    """Call `function` beyond the reach of the caller's transforms, modes and hooks.

    All of those belong to a thread, so a new thread has none. So do CUDA's current device and
    stream, which it must keep, or it would read tensors on `device` before they are written.

    If it takes long, the user hears what it is `doing`.
    """
    if getattr(_here, "apart", False):
        return function()
    if on_cuda := device.type == "cuda" and torch.cuda.is_initialized():
        stream, current = torch.cuda.current_stream(device), torch.cuda.current_device()

    def work() -> T:
        _here.apart = True
        if on_cuda:
            torch.cuda.set_stream(stream)
            torch.cuda.set_device(current)
        # The caller may be a device's autograd thread, which cannot serve while it waits.
        with torch.autograd.set_multithreading_enabled(False):
            return function()

    notice = (
        f"torchgpd: {doing}, once for this problem. A Python loop over many terms makes that slow, "
        "and an operation on whole tensors does not."
    )
    timer = threading.Timer(_LONG, print, [notice], {"file": sys.stderr, "flush": True})
    if doing:
        timer.start()
    try:
        return in_thread(work, daemon=True)()
    finally:
        timer.cancel()


def record(function: Callable[..., Sequence[Tensor]], examples: Sequence[Tensor]) -> Graph:
    """The graph of `function` for tensors like `examples`, with every write made a new value.

    It raises `Unrecordable` if the function reads a value of its arguments into Python.
    """
    return record_reading(function, examples, [False] * len(examples))[0]


def record_reading(
    function: Callable[..., Sequence[Tensor]], examples: Sequence[Tensor], readable: Sequence[bool]
) -> tuple[Graph, bool]:
    """Also returns whether a value was read, after which the graph holds for these values alone.

    Only what comes from `readable` inputs may be.
    """
    first = _Recorder(readable).record(function, examples)
    if not first.writes:
        return first.graph, first.has_read
    if any(map(is_opaque, first.graph.nodes)):
        raise Unrecordable("writes in place beside an autograd.Function")
    pure = torch.func.functionalize(lambda *inputs: run(first.graph, *(x.clone() for x in inputs)))
    try:
        second = _Recorder([False] * len(examples)).record(pure, examples)
    except RuntimeError as error:
        raise Unrecordable(str(error)) from None
    if second.writes:
        raise Unrecordable("writes to a tensor from outside")
    return second.graph, first.has_read


def call_whole(function: Callable[..., Any], *args: Any) -> Any:
    """Call `function`. If it is being recorded, the graph gets one opaque node for it."""
    recorder: _Recorder | None = getattr(_here, "recorder", None)
    if recorder is None or recorder.paused:
        return function(*args)
    recorder.paused = True
    try:
        out = function(*args)
    finally:
        recorder.paused = False
    out = map_aggregate(out, lambda x: x.detach() if isinstance(x, Tensor) else x)

    def whole(*args: Any) -> Any:
        return function(*args)

    recorder.add(whole, args, {}, out)
    return out


class _Recorder(DispatchMode):
    """Each tensor that it has seen carries its node, so none has to be kept alive."""

    def __init__(self, readable: Sequence[bool]) -> None:
        super().__init__()
        self.graph, self.readable = QuickGraph(), readable
        self.writes = self.has_read = self.paused = False
        self._constants: dict[int, Node] = {}
        self._memory: set[int] = set()
        self._variable: set[Node] = set()

    def record(
        self, function: Callable[..., Sequence[Tensor]], examples: Sequence[Tensor]
    ) -> "_Recorder":
        inputs = [x.detach() for x in examples]
        for x in inputs:
            self._variable.add(self._bind(x, add_input(self.graph, describe(x))))
        _here.recorder = self
        try:
            with self:
                outputs = function(*inputs)
        finally:
            _here.recorder = None
        self.graph.output(tuple(map(self._node, outputs)))
        return self

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if self.paused or op_name(op) == "_linalg_check_errors":
            return op(*args, **kwargs) if self.paused else None
        if (dtype := kwargs.get("dtype")) is not None and dtype.is_floating_point:
            kwargs = kwargs | {"dtype": REAL}
        out = op(*args, **kwargs)
        if op is aten.lift_fresh.default:  # A literal, such as a list of indices.
            self._bind(out, add_constant(self.graph, out.clone()))
            op = aten.clone.default
        elif op_name(op) in _VIEWS_IN_PLACE:
            op = getattr(getattr(aten, op_name(op)[:-1]), op.__name__.partition(".")[2])
        elif _took_default_dtype(op, args, out):
            real = self.__torch_dispatch__(aten._to_copy.default, (), args[:1], {"dtype": REAL})
            return self.__torch_dispatch__(op, (), (real, *args[1:]), kwargs)
        if torch.Tag.nondeterministic_seeded in op.tags or torch.Tag.inplace_view in op.tags:
            raise Unrecordable(str(op))
        self.writes |= schema_of(op).is_mutable
        self.add(op, args, kwargs, out)
        return out

    def add(self, op: Any, args: Any, kwargs: Any, out: Any) -> None:
        args, kwargs = map_aggregate((args, kwargs), self._node)
        node = add_call(self.graph, op, args, kwargs, describe(out))
        made = [node]
        if isinstance(out, Tensor):
            self._bind(out, node)
        elif isinstance(out, (list, tuple)):
            for i, x in enumerate(out):
                if isinstance(x, Tensor):
                    item = add_call(self.graph, operator.getitem, (node, i), {}, describe(x))
                    made.append(self._bind(x, item))
        variable = self.writes or not self._variable.isdisjoint(node.all_input_nodes)
        if variable:
            self._variable.update(made)
        if isinstance(out, (bool, int, float, complex)) and variable:
            inputs = inputs_of(self.graph)
            hidden = {x for x, flag in zip(inputs, self.readable) if not flag}
            if not hidden.isdisjoint(upstream([node])) or (self.writes and not any(self.readable)):
                raise Unrecordable(f"{op} reads a value")
            self.has_read = True

    def _bind(self, tensor: Tensor, node: Node) -> Node:
        vars(tensor)["_torchgpd_node"] = node
        self._memory.add(_address(tensor))
        return node

    def _node(self, x: Any) -> Any:
        if not isinstance(x, Tensor):
            return x
        node = vars(x).get("_torchgpd_node")
        if node is not None and node.graph is self.graph:
            return node
        if id(x) not in self._constants:
            if x.layout != torch.strided or (x.numel() and _address(x) in self._memory):
                raise Unrecordable("a tensor was made by means that cannot be seen")
            self._constants[id(x)] = add_constant(self.graph, x)
        return self._constants[id(x)]


def _address(x: Tensor) -> int:
    try:
        return x.untyped_storage().data_ptr()
    except (RuntimeError, NotImplementedError):  # It has no memory of its own.
        return 0


def _took_default_dtype(op: Any, args: tuple, out: Any) -> bool:
    entrywise = is_pointwise(op) and op_name(op) not in ("_to_copy", "where")
    return entrywise and _is_real(out) and _is_integer(args[0]) and not any(map(_is_real, args))


def _is_real(x: object) -> bool:
    return isinstance(x, Tensor) and x.is_floating_point()


def _is_integer(x: object) -> bool:
    return isinstance(x, Tensor) and not (x.is_floating_point() or x.is_complex())
