"""One call of the layer, in a form that Dynamo can trace without a break.

Dynamo must trace the user's functions itself. Only then does it know every tensor and Python value
that they read, and compile again when one changes. It makes each function a graph, and the layer's
usual capture later runs on those graphs, behind a call that Dynamo does not look into.

Importing this module imports Dynamo, which takes over a second, so it waits until that runs.
"""

import copy
import math
import threading
import weakref
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from .._devices import device_of_results, first_device
from .._modes import is_autocasting
from .._named import NamedProblem
from .._options import OPTIONS
from .._problem import SaddleProblem, is_built_in
from .._solution import Solution
from .._torch import call_lifted, inline_only, is_faking, is_recording, output_shapes, replica
from ..prox import Blocks, Prox
from ._present import flat_variables, present, unpacked

#: Layers, problems and terms by `id`. Before torch 2.12, a constant function can take no module.
_known: weakref.WeakValueDictionary[int, Any] = weakref.WeakValueDictionary()
#: While a graph stands in for its function: the arguments by name, and then the results.
_call = threading.local()


@torch.compiler.disable
def untraced(function: Callable[..., Any], *args: Any) -> Any:
    """Call it with Dynamo switched off, which would otherwise try to compile the solver."""
    return function(*args)


def _can_trace(
    layer: Any, inputs: Sequence[object], named: Mapping[str, object], start: object
) -> bool:
    """If not, the layer runs eagerly, where any mistake in the arguments is explained."""
    expected = list(layer.problem.inputs)
    if call_lifted is None or layer.backward != "implicit" or layer.infeasible != "placeholder":
        return False
    if len(inputs) > len(expected) or sorted(named) != sorted(expected[len(inputs) :]):
        return False
    given = [*inputs, *named.values()]
    plain = all(isinstance(x, Tensor) and x.layout == torch.strided for x in given)
    return plain and (start is None or isinstance(start, (tuple, list, Solution)))


@inline_only
def traced_solve(
    layer: Any, inputs: Sequence[Tensor], named: Mapping[str, Tensor], start: Any, whole: bool
) -> Any:
    """The `whole` solution, or what `forward` returns. None if Dynamo cannot trace all of it."""
    if not (torch.compiler.is_dynamo_compiling() and _can_trace(layer, inputs, named, start)):
        return None
    problem = layer.problem
    given = dict(zip(problem.inputs, inputs)) | dict(named)
    ordered, own = (
        [given[name] for name in problem.inputs],
        [*problem.parameters(), *problem.buffers()],
    )
    reals = [x for x in ordered if x.is_floating_point()] or [
        x for x in own if x.is_floating_point()
    ]
    dtype = reals[0].dtype if reals else torch.get_default_dtype()
    for x in reals:
        dtype = torch.promote_types(dtype, x.dtype)
    device = device_of_results(ordered, first_device(own))
    # Comparing with what was so at this moment makes Dynamo watch for a change.
    if any(now != then for now, then in zip(_settings(layer), layer._register())):
        return None
    if (probe := _probe_dtype(id(problem), dtype, device)) is None:
        return None

    pair = (start.v, start.w) if isinstance(start, Solution) else start or (None, None)
    leading = [x.shape[: x.ndim - len(shape)] for x, shape in zip(ordered, problem.inputs.values())]
    batch = torch.broadcast_shapes((), *leading, *(x.shape[:-1] for x in pair if x is not None))
    samples = _samples(problem, given, probe, device)
    roles, tokens, names, shapes = _lift_all(problem, samples, probe, device)

    dtype = torch.promote_types(dtype, torch.float32) if is_autocasting(device) else dtype
    lengths = [math.prod(shape) for shape in shapes]
    like = torch.zeros((*batch, sum(lengths)), dtype=dtype, device=device)
    found = _finish(id(layer), roles, tokens, ordered, own, pair[0], pair[1], like, whole)
    if not whole:
        return unpacked(problem, found[0])
    own_v, prices, value, *columns = found
    v, w, variables, multipliers = own_v, prices, None, None
    if isinstance(problem, NamedProblem):
        parts = prices.split(lengths, -1) if lengths else ()
        variables = problem._unpack(own_v)
        multipliers = {
            name: x.reshape((*batch, *shape)) for name, shape, x in zip(names, shapes, parts)
        }
        if len(problem._players()) > 1:
            v, w = own_v[..., : problem.n], own_v[..., problem.n :]
    known = all(is_built_in(term) for term in _all_terms(problem))
    rest = None, variables, multipliers, torch.zeros_like(prices)
    return Solution(v, w, *columns, *rest, value=value if known else None)  # type: ignore[call-arg, misc]


def _terms(term: Prox, length: int) -> list[tuple[Prox, int]]:
    if not isinstance(term, Blocks):
        return [(term, length)] if length else []
    return [leaf for part, size in zip(term.terms, term.lengths) for leaf in _terms(part, size)]  # type: ignore[arg-type]


def _all_terms(problem: SaddleProblem) -> list[Prox]:
    sides = [term for _, term, _ in problem._players()]
    sides += [] if isinstance(problem, NamedProblem) else [problem.dual]
    return [term for side in sides for term, _ in _terms(side, 1)]


def _settings(layer: Any) -> tuple:
    """The options, and the numbers of the terms."""
    terms: list[Any] = [term for term in _all_terms(layer.problem) if is_built_in(term)]
    values = [getattr(term, name) for term in terms for name in term._names]
    return *(getattr(layer, name) for name in OPTIONS), *(
        x for x in values if not isinstance(x, Tensor)
    )


def register(layer: Any) -> tuple:
    """Make the layer and its parts known by `id`, and return its settings."""
    _known.update({id(x): x for x in (layer, layer.problem, *_all_terms(layer.problem))})
    return _settings(layer)


def _samples(
    problem: SaddleProblem, given: Mapping[str, Tensor], dtype: torch.dtype, device: torch.device
) -> dict[str, Tensor]:
    """Something of the right shape for each name."""
    shapes = problem.inputs | (problem.variables if isinstance(problem, NamedProblem) else {})
    kinds = {name: x.dtype for name, x in given.items() if not x.is_floating_point()}
    samples = {
        name: torch.ones(shape, dtype=kinds.get(name, dtype), device=device)
        for name, shape in shapes.items()
    }
    params = {name: problem.params[name] for name in problem.params._names}
    return samples | {
        name: x.to(dtype) if x.is_floating_point() else x for name, x in params.items()
    }


@torch.compiler.assume_constant_result
def _probe_dtype(key: int, dtype: torch.dtype, device: torch.device) -> torch.dtype | None:
    """A dtype that the tensors which the functions capture can be mixed with.

    The layer casts them, but Dynamo runs the functions as they are.
    """
    problem = _known[key]
    leading = int(not isinstance(problem, NamedProblem))
    roles = (problem._goal, "constraints") if isinstance(problem, NamedProblem) else ("f", "phi")
    functions = {name: getattr(problem, name) for name in roles}
    for choice in (dtype, torch.float32, torch.float64):
        samples = _samples(problem, {}, choice, device)
        v = [torch.ones(problem.n, dtype=choice, device=device)] * leading
        try:
            for name, function in functions.items():
                if function is not None:
                    copy.deepcopy(function)(
                        *v, **{x: samples[x].clone() for x in _names(key, name)}
                    )
        except Exception as error:
            if "dtype" in str(error) or "scalar type" in str(error):
                continue
        return choice
    return None


@torch.compiler.assume_constant_result
def _names(key: int, attribute: str) -> tuple[str, ...]:
    problem = _known[key]
    return tuple(
        problem._arguments_of(
            attribute, getattr(problem, attribute), int(not isinstance(problem, NamedProblem))
        )
    )


@torch.compiler.assume_constant_result
def _term_names(key: int, term: int) -> tuple[str, ...]:
    return tuple(_known[key]._arguments_of("prox", _known[term].prox, 2))


def _lift_all(
    problem: SaddleProblem, samples: dict[str, Tensor], dtype: torch.dtype, device: torch.device
) -> tuple[list[tuple[str, Any]], list[Tensor], list[Any], list[Any]]:
    """Each function's role, keys, and a token that carries its graph; then the rows' layout."""
    roles: list[tuple[str, Any]] = []
    tokens: list[Tensor] = []
    key = id(problem)

    def lift(
        role: str, function: Any, names: Sequence[str], *shapes: tuple[int, ...]
    ) -> dict[Any, Tensor]:
        def body() -> tuple[Tensor, dict[Any, Tensor]]:
            leading = [
                _argument(str(i), torch.ones(x, dtype=dtype, device=device))
                for i, x in enumerate(shapes)
            ]
            result = function(*leading, **{name: _argument(name, samples[name]) for name in names})
            if not isinstance(result, dict):
                result = dict(enumerate(result if isinstance(result, (list, tuple)) else [result]))
            token, *blanks = _results(list(result.values()))
            return token, dict(zip(result, blanks))

        token, blanks = call_lifted(_carry, body)
        roles.append((role, tuple(blanks)))
        tokens.append(token)
        return blanks

    rows: dict[Any, Tensor] = {}
    if isinstance(problem, NamedProblem):
        if problem.constraints is not None:
            rows = lift("constraints", problem.constraints, _names(key, "constraints"))
        if (goal := getattr(problem, problem._goal)) is not None:
            lift(problem._goal, goal, _names(key, problem._goal))
        sides = problem._players()
    else:
        rows = lift("phi", problem.phi, _names(key, "phi"), (problem.n,))
        m = rows[0].numel()
        if problem.f is not None:
            lift("f", problem.f, _names(key, "f"), (problem.n,))
        if problem.g is not None and m:
            lift("g", problem.g, _names(key, "g"), (m,))
        sides = [("primal", problem.primal, problem.n), ("dual", problem.dual, m)]
    for side, whole, total in sides:
        for term, length in _terms(whole, total):
            if not is_built_in(term):
                lift(
                    f"{side} ({type(term).__name__})",
                    term.prox,
                    _term_names(key, id(term)),
                    (length,),
                    (),
                )
    return roles, tokens, list(rows), [x.shape for x in rows.values()]


@torch.compiler.allow_in_graph
def _argument(name: str, x: Tensor) -> Tensor:
    given = getattr(_call, "arguments", {})
    return given[name] if name in given else x.clone()


@torch.compiler.allow_in_graph
def _results(results: list[Tensor]) -> list[Tensor]:
    """A token, and a blank of each result's shape."""
    _call.results = results
    return [torch.zeros(()), *(torch.zeros(x.shape) for x in results)]


def _carry(graph: Any) -> Callable[..., Any]:
    def carried(*reads: Any) -> Any:
        blanks = tuple(torch.zeros(shape) for shape in output_shapes(graph))
        vars(blanks[0])["_torchgpd_graph"] = graph, reads
        return blanks

    return carried


def _stand_in(role: str, keys: Sequence[Any], token: Tensor) -> Callable[..., Any]:
    graph, reads = vars(token)["_torchgpd_graph"]

    def function(*leading: Tensor, **named: Tensor) -> Any:
        _call.arguments = {str(i): x for i, x in enumerate(leading)} | named
        try:
            graph(*reads)
            return dict(zip(keys, _call.results)) if role == "constraints" else _call.results[0]
        finally:
            vars(_call).clear()

    return function


@torch.compiler.allow_in_graph
def _finish(
    key: int,
    roles: list[tuple[str, Any]],
    tokens: list[Tensor],
    inputs: list[Tensor],
    own: list[Tensor],
    v0: Tensor | None,
    w0: Tensor | None,
    like: Tensor,
    whole: bool,
) -> tuple[Tensor, ...]:
    """The variables; and if `whole`, the multipliers, value, status, residual and iterations.

    `like` is like the multipliers.
    """
    layer, batch, wide = (
        _known[key],
        like.shape[:-1],
        torch.promote_types(like.dtype, torch.float32),
    )
    if not all("_torchgpd_graph" in vars(token) for token in tokens):
        if not is_faking() or is_recording():
            raise RuntimeError(
                "torch.compile broke its graph inside GPDCMLayer. Wrap the layer in "
                "torch.compiler.disable."
            )
        # Dynamo is asking for the shapes of the results.
        zero = sum(x.sum().to(like.dtype) for x in (*inputs, *own, like))
        columns = (like.new_zeros(batch, dtype=dtype) for dtype in (torch.long, wide, torch.long))
        v = like.new_zeros(*batch, sum(length for *_, length in layer.problem._players())) + zero
        return (v, like + zero, like.new_zeros(batch) + zero, *columns) if whole else (v,)
    real = [*layer.problem.parameters(), *layer.problem.buffers()]
    problem = replica(layer.problem, {id(x): y for x, y in zip(real, own)})
    stand_ins = [(role, _stand_in(role, keys, token)) for (role, keys), token in zip(roles, tokens)]
    start = None if v0 is None and w0 is None else (v0, w0)
    solved = layer._run(problem, inputs, {}, start, False, stand_ins)
    solved = solved._replace(dtype=like.dtype, device=like.device)
    if not whole:
        return (flat_variables(solved),)
    x = present(problem, solved)
    prices = x.w
    if x.multipliers is not None:
        prices = torch.cat(
            [like[..., :0], *(y.reshape(*batch, -1) for y in x.multipliers.values() if y.numel())],
            -1,
        )
    value = like.new_zeros(batch) if x.value is None else x.value
    return flat_variables(solved), prices, value, x.status, x.residual.to(wide), x.iterations
