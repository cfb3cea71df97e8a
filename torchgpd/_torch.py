"""Every private part of torch that the package uses. Look here first when a new torch breaks it."""

import functools
import importlib
import itertools
import os
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch._C import _functorch
from torch._functorch.eager_transforms import enable_inplace_requires_grad
from torch._functorch.utils import unwrap_dead_wrappers
from torch._higher_order_ops import wrap
from torch._subclasses.fake_tensor import is_fake
from torch.fx.experimental.proxy_tensor import make_fx
from torch.utils import _python_dispatch, _pytree

from ._parallel import in_thread

T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Any])
#: The depth of the `torch.func` transform that wraps a tensor; -1 for a plain one.
level_of = _functorch.maybe_get_level
in_transform = torch._C._are_functorch_transforms_active
in_any_autocast = torch._C._is_any_autocast_enabled
#: `call_lifted(wrapper, function)` has Dynamo trace `function` into a graph whose arguments are the
#: tensors that it reads, and later calls `wrapper(graph)` with them. None before torch 2.8.
call_lifted: Any = getattr(wrap, "dynamo_bypassing_wrapper", None)
#: The namespace of torch's operators, without its settings and utilities.
OPERATORS = torch._C._VariableFunctions
#: The shared library through which those that torch links to can be reached.
LIBRARY = torch._C.__file__
#: The folders of the frames that are not the user's.
LIBRARIES = tuple(os.path.dirname(file) + os.sep for file in (__file__, torch.__file__))
#: Before it, the tracer of `torch.export` fails on the tensors of `vmap`.
CAN_EXPORT = torch.__version__ >= "2.9"
#: Keeps an operator that waits for the host out of CUDA graphs. Before torch 2.8 none is compiled.
UNCAPTURED: dict[str, Any] = {"tags": (torch.Tag.cudagraph_unsafe,)} if call_lifted else {}
_swap_frame_callback = torch._C._dynamo.eval_frame.set_eval_frame
_LEGACY_LEVELS = 63
_CHECKPOINT_MODES = ("_CachingTorchDispatchMode", "_CachedTorchDispatchMode")


class DispatchMode(_python_dispatch.TorchDispatchMode):
    """One that threads may enter and leave in any order.

    Torch flags the whole process while a mode is on, and each mode saves the flags on stacks of its
    own. Two that overlap would leave them set, and `torch.compile` may then compile nothing. These
    modes share their stacks, so the last to leave restores what the first found.
    """

    _stacks = vars(_python_dispatch.TorchDispatchMode())
    _lock = threading.Lock()

    def __init__(self) -> None:
        vars(self).update(self._stacks)

    def __enter__(self) -> Any:
        with self._lock:
            return super().__enter__()

    def __exit__(self, *error: Any) -> None:
        with self._lock:
            super().__exit__(*error)

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        """It never runs under Dynamo. Torch would import that merely to switch it off."""
        return False


class QuickGraph(torch.fx.Graph):
    """Its nodes are numbered. Torch's own search their arguments and tidy their names, slowly."""

    def __init__(self) -> None:
        super().__init__()
        self._numbers = itertools.count()

    def create_node(
        self, op: str, target: Any, args: Any = None, kwargs: Any = None, *_: Any, **__: Any
    ) -> torch.fx.Node:
        node = torch.fx.Node(self, f"n{next(self._numbers)}", op, target, args or (), kwargs or {})
        self._insert(node)
        self._find_nodes_lookup_table.insert(node)
        self._len += 1
        return node


def in_dynamo() -> bool:
    """Whether it is tracing the caller, or has passed that by and waits for the next frame."""
    if torch.compiler.is_dynamo_compiling():
        return True
    # Before torch 2.8, `get_eval_frame_callback` drops a reference to it, and so frees it in use.
    if (callback := _swap_frame_callback(None)) is not None:
        _swap_frame_callback(callback)
    return callback is not None


def is_exporting() -> bool:
    """Before torch 2.7, only Dynamo's absence tells an export from a compilation."""
    if hasattr(torch.compiler, "is_exporting"):
        return torch.compiler.is_exporting()
    return torch.compiler.is_compiling() and is_faking()


def in_forward_mode() -> bool:
    return torch.autograd.forward_ad._current_level >= 0


def in_vmap() -> bool:
    stack = _functorch.get_interpreter_stack() or ()
    return any(level.key() == _functorch.TransformType.Vmap for level in stack)


def over_legacy_vmap(rule: Callable[..., tuple]) -> Callable[..., tuple]:
    """Let an autograd rule take the batches of `is_grads_batched=True` and of `vectorize=True`.

    Those come from an older vmap, which knows nothing of custom functions.
    """

    def is_legacy(x: object) -> bool:
        return isinstance(x, Tensor) and _functorch.is_legacy_batchedtensor(x)

    @functools.wraps(rule)
    def batched_rule(ctx: Any, *given: Any) -> tuple:
        if not any(map(is_legacy, given)):
            return rule(ctx, *given)
        # The count of nested vmaps belongs to a thread, and a device's backward pass has its own.
        batch = next(filter(is_legacy, given))
        level = next(k for k in range(_LEGACY_LEVELS, 0, -1) if _has_legacy_level(batch, k))
        plain = {
            i: torch._remove_batch_dim(x, level, 0, 0) for i, x in enumerate(given) if is_legacy(x)
        }
        count = len(next(iter(plain.values())))
        results = [
            rule(ctx, *(plain[i][k] if i in plain else x for i, x in enumerate(given)))
            for k in range(count)
        ]
        return tuple(
            None if column[0] is None else torch._add_batch_dim(torch.stack(column), 0, level)
            for column in zip(*results)
        )

    return batched_rule


def _has_legacy_level(x: Tensor, level: int) -> bool:
    """A level that it lacks is added, at the length that is asked for."""
    return len(torch._remove_batch_dim(x, level, 0, 0)) > 0


def outside_transforms() -> AbstractContextManager:
    return torch._C._DisableFuncTorch()


def outside_function_modes() -> AbstractContextManager:
    """`torch.export` uses one to make a subgraph of every `no_grad` block, and fails on many."""
    return torch._C.DisableTorchFunction()


def schema_of(op: Any) -> Any:
    """The signature of an ATen operation, or None for any other callable."""
    return getattr(op, "_schema", None)


def version_of(tensor: Tensor) -> int:
    """How often the tensor has been written to."""
    return 0 if tensor.is_inference() else tensor._version


def with_values(tensor: Tensor) -> Tensor | None:
    """The plain tensor under any transforms, or None if it has no single value to read."""
    while _functorch.is_functorch_wrapped_tensor(tensor):
        if not _functorch.is_gradtrackingtensor(tensor):
            return None
        tensor = _functorch.get_unwrapped(tensor)
    return None if type(tensor) not in (Tensor, torch.nn.Parameter) and is_fake(tensor) else tensor


def first_values(tensor: Tensor, batched: bool) -> Tensor | None:
    """The plain values under any transforms, or None. A batch is cut to a length of 1."""
    if type(tensor) is Tensor and not in_transform() and level_of(tensor) == -1:
        plain, length = (
            tensor.detach() if tensor.requires_grad else tensor,
            batched and tensor.shape[0],
        )
        return plain[:1] if length > 1 else None if batched and not length else plain
    with outside_transforms():
        while _functorch.is_functorch_wrapped_tensor(tensor):
            mapped = _functorch.is_batchedtensor(tensor)
            dim, tensor = _functorch.maybe_get_bdim(tensor), _functorch.get_unwrapped(tensor)
            if mapped and not tensor.shape[dim]:
                return None
            tensor = tensor.select(dim, 0) if mapped else tensor
        if with_values(tensor) is None or (batched and not tensor.shape[0]):
            return None
        return tensor.detach()[:1] if batched else tensor.detach()


def on_one_sample(function: Callable[..., T], samples: Sequence[Tensor]) -> T:
    """As `torch.vmap` over batches of one, at a fraction of its cost. The result stays wrapped."""
    if is_faking():  # A tracer must see the batch being added.
        results: list[T] = []

        def one(*samples: Tensor) -> Tensor:
            results.append(function(*samples))
            return samples[0]

        torch.vmap(one)(*samples)
        return results[0]
    _load_vmap_rules()
    level = _functorch._vmap_increment_nesting(1, "error")
    try:
        return function(*[_functorch._add_batch_dim(x, 0, level) for x in samples])
    finally:
        _functorch._vmap_decrement_nesting()


def vjp(function: Callable[..., Any], *points: Tensor) -> tuple[Any, Callable[..., Any]]:
    """As `torch.func.vjp`, for a tensor or a tuple of them. That imports Dynamo, in a second."""
    level = _functorch._grad_increment_nesting()
    try:
        with torch.enable_grad():
            leaves = [_functorch._wrap_for_grad(x, level) for x in points]
            with enable_inplace_requires_grad(True):
                leaves = [x.requires_grad_() for x in leaves]
            outputs = (out,) if isinstance(out := function(*leaves), Tensor) else out
            results = tuple(_functorch._unwrap_for_grad(x, level) for x in outputs)
    finally:
        _functorch._grad_decrement_nesting()

    def pull_back(weights: Any, create_graph: bool = False) -> tuple:
        pairs = zip(outputs, (weights,) if isinstance(out, Tensor) else weights)
        found: Sequence[Tensor | None] = [None] * len(leaves)
        if live := [pair for pair in pairs if pair[0].requires_grad]:
            ends, cotangents = zip(*live)
            found = _gradients(ends, cotangents, leaves, create_graph or torch.is_grad_enabled())
        return tuple(torch.zeros_like(x) if y is None else y for x, y in zip(leaves, found))

    return results[0] if isinstance(out, Tensor) else results, pull_back


def _gradients(outputs: tuple, weights: tuple, leaves: list, create_graph: bool) -> tuple:
    """As `torch.autograd.grad`, but never compiled.

    That imports SymPy to compare shapes. In torch 2.12 it also leaves a Python object for the
    thread to free as it ends, which aborts the process if that is ending too.
    """
    compiler: Any = sys.modules.get("torch._dynamo.compiled_autograd")
    compiling = getattr(compiler, "compiled_autograd_enabled", False)
    with compiler._disable() if compiling else nullcontext():
        return torch.autograd.Variable._execution_engine.run_backward(
            outputs, weights, True, create_graph, tuple(leaves), True, accumulate_grad=False
        )


_load_vmap_rules = functools.cache(
    importlib.import_module("torch._functorch.vmap").lazy_load_decompositions
)


def set_grad(enabled: bool) -> None:
    """Set grad mode faster than `torch.no_grad` does, and where `torch.export` does not see it."""
    with outside_function_modes():
        torch._C._set_grad_enabled(enabled)


def requires_grad(tensor: Tensor) -> bool:
    """Also for a tensor that `vmap` has wrapped."""
    while _functorch.is_batchedtensor(tensor):
        tensor = _functorch.get_unwrapped(tensor)
    return tensor.requires_grad


def is_lazy(tensor: Tensor) -> bool:
    """Whether its memory does not hold its values as they are."""
    return is_zero_tensor(tensor) or tensor.is_neg()


def is_view(tensor: Tensor) -> bool:
    return tensor._is_view()


def is_zero_tensor(tensor: Tensor) -> bool:
    """Whether this is autograd's stand-in for zeros, which cannot be written to."""
    return tensor._is_zerotensor()


def tensors_of(module: torch.nn.Module) -> list[Tensor]:
    """Its parameters and buffers and those of its submodules, faster than by asking for them."""
    found, stack = [], [module]
    while stack:
        own = vars(stack.pop())
        found += own["_parameters"].values()
        found += own["_buffers"].values()
        stack += [x for x in own["_modules"].values() if x is not None]
    return [x for x in found if x is not None]


def submodules_of(module: torch.nn.Module) -> dict[str, Any]:
    """Its children by name, with any repeats."""
    return module._modules


def replica(module: Any, swaps: dict[int, Tensor]) -> Any:
    """A module like this one, with tensors swapped by `id`. The original is never touched."""
    if isinstance(module, torch.jit.ScriptModule):
        twin = module.__copy__()
        for name, x in (*module._parameters.items(), *module._buffers.items()):
            setattr(twin, name, swaps.get(id(x), x))
        for name, child in module._modules.items():
            assert child is not None
            twin._modules[name] = replica(child, swaps)
        return twin
    twin = object.__new__(type(module))
    vars(twin).update(vars(module))
    for kind in ("_parameters", "_buffers"):
        vars(twin)[kind] = {name: swaps.get(id(x), x) for name, x in vars(module)[kind].items()}
    vars(twin)["_modules"] = {
        name: None if child is None else replica(child, swaps)
        for name, child in module._modules.items()
    }
    return twin


def is_faking() -> bool:
    """Whether a compiler is tracing with tensors that have no values."""
    return torch._C._get_dispatch_mode(torch._C._TorchDispatchModeKey.FAKE) is not None


def example_size(size: int) -> int:
    """Under `torch.compile` it may be a symbol. This is its present value, with no guard on it."""
    return size.node.hint if isinstance(size, torch.SymInt) else size


def is_recording() -> bool:
    """Whether that tracing makes a graph, as opposed to finding shapes."""
    return torch._C._get_dispatch_mode(torch._C._TorchDispatchModeKey.PROXY) is not None


def inline_only(function: F) -> F:
    """Dynamo may trace `function` as part of its caller, but never a part of it by itself."""
    importlib.import_module("torch._dynamo.eval_frame").skip_code(function.__code__)
    return function


def constant_result(function: F) -> F:
    """As `torch.compiler.assume_constant_result`, which imports Dynamo."""
    vars(function)["_dynamo_marked_constant"] = True
    return function


@functools.cache
def _default_keys() -> tuple[Any, Any]:
    def read() -> tuple[Any, Any]:
        return (
            torch._C._dispatch_tls_local_include_set(),
            torch._C._dispatch_tls_local_exclude_set(),
        )

    return in_thread(read)()


@contextmanager
def as_top_level() -> Iterator[None]:
    """Inside an operator, autograd and `vmap` are shut out. This lets them in again."""
    with (
        _python_dispatch._disable_current_modes(),
        torch._C._ForceDispatchKeyGuard(*_default_keys()),
        torch.no_grad(),
    ):
        yield


def output_shapes(graph: torch.fx.GraphModule) -> list[list[int]]:
    """Of the results of a graph that Dynamo has made."""
    nodes = _pytree.tree_leaves(graph.graph.find_nodes(op="output")[0].args)
    return [[int(size) for size in node.meta["example_value"].shape] for node in nodes]


def outside_checkpointing() -> AbstractContextManager:
    """Hide work from activation checkpointing and from other hooks on saved tensors.

    `torch.func` refuses to run under those hooks, and the selective kind of checkpointing would
    keep every small product of a solve.
    """
    if torch._C._len_torch_dispatch_stack() or (_top_hooks and _top_hooks(True)):
        return _without_hooks()
    return nullcontext()


#: Since torch 2.8.
_top_hooks: Any = getattr(torch._C._autograd, "_top_saved_tensors_default_hooks", None)


@contextmanager
def _without_hooks() -> Iterator[None]:
    autograd = torch._C._autograd
    with ExitStack() as stack:
        while _top_hooks and (hooks := _top_hooks(True)):
            autograd._pop_saved_tensors_default_hooks()
            stack.callback(autograd._push_saved_tensors_default_hooks, *hooks)
        modes = _python_dispatch._get_current_dispatch_mode_stack()
        if any(type(mode).__name__ in _CHECKPOINT_MODES for mode in modes):
            stack.enter_context(_python_dispatch._disable_current_modes())
        yield


def apply_function(function: Any, *args: Any) -> Any:
    """`function.apply(*args)`, without its search for default arguments at every call."""
    if in_transform():
        return function.apply(*args)
    return super(torch.autograd.Function, function).apply(*unwrap_dead_wrappers(args))  # type: ignore[misc]


def traced_loop(
    count: int, body: Callable[..., Sequence[Tensor]], carried: Sequence[Tensor]
) -> Sequence[Tensor]:
    """While exporting, replace `carried` by `body(*carried)` until its first entry is `count`.

    `torch.while_loop` needs Dynamo, to make arguments of the tensors that the body closes over.
    """
    with _python_dispatch._disable_current_modes(), carried[0].fake_mode:  # type: ignore[attr-defined]
        module = make_fx(lambda given: body(*given))(list(carried))
    graph, captured = module.graph, dict[str, torch.fx.Node]()
    graph.set_codegen(torch.fx.graph.CodeGen())
    graph.eliminate_dead_code()
    last = graph.find_nodes(op="placeholder")[-1]
    for node in graph.find_nodes(op="get_attr"):
        if node.target not in captured:
            with graph.inserting_after(last):
                last = captured[node.target] = graph.placeholder(f"captured_{len(captured)}")
        node.replace_all_uses_with(captured[node.target])
        graph.erase_node(node)
    module.recompile()
    return torch.ops.higher_order.while_loop(
        lambda k, *_: k < count,
        lambda *given: tuple(module(*given)),
        tuple(carried),
        tuple(getattr(module, name) for name in captured),
    )
