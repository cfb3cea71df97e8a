"""Bind a call where it should run: on the host, on its tensors' device, or split between them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from weakref import WeakKeyDictionary

from torch import Tensor

from .._batch._batch import Batch
from .._batch._bind import Call, Start, bind, home_device
from .._devices import CPU, has_float64
from .._engines._choice import choose, may_compile, wishes
from .._engines._estimate import Route, fastest, seconds
from .._graph._arguments import StandIns
from .._options import Options
from .._problem import SaddleProblem
from .._recent import Recent
from .._torch import example_size

#: The recent calls of each problem that stayed on a device, which need not try the host again.
_stayed: WeakKeyDictionary[SaddleProblem, Recent[Route]] = WeakKeyDictionary()
_KEPT = 64


def routed(
    problem: SaddleProblem,
    inputs: Sequence[Tensor],
    named: Mapping[str, Tensor],
    start: Start | None,
    options: Options,
    stand_ins: StandIns,
) -> tuple[Call, Options]:
    """The call, and the options that lead to its engine."""

    def along(route: Route) -> Options:
        return replace(options, engine="torch") if route is Route.DEVICE else options

    def bound(route: Route) -> Call:
        prefer = partial(wishes, along(route))
        return bind(problem, inputs, named, start, True, prefer, stand_ins, route is Route.HOST)

    def situation() -> tuple:
        return options, *[(x.shape, x.device) for x in given if isinstance(x, Tensor)]

    given = *inputs, *named.values()
    if not may_compile(options):
        return bound(Route.SPLIT), options
    if (routes := _stayed.get(problem)) is not None and (route := routes.get(situation())):
        return bound(route), along(route)
    call = _on_host_if_possible(bound, lambda: home_device(problem, given) != CPU)
    if call.home.type in ("cpu", "meta") or not has_float64(call.home):
        return call, options
    route = fastest(estimate(call, options))
    if route is not Route.HOST and not stand_ins:
        _stayed.setdefault(problem, Recent(_KEPT))[situation()] = route
    tried = Route.HOST if call.structure.device == CPU else Route.SPLIT
    return call if route is tried else bound(route), along(route)


def _on_host_if_possible(bound: Callable[[Route], Call], has_device: Callable[[], bool]) -> Call:
    try:
        return bound(Route.HOST)
    except Exception:  # A function may need its device. Any other mistake is raised again there.
        if not has_device():
            raise
    return bound(Route.SPLIT)


def estimate(call: Call, options: Options) -> dict[Route, float]:
    """The seconds of each route that is open to a call which was bound for the compiled engine."""
    structure, size = call.structure, example_size(call.v0.shape[0])
    if choose(options, structure)[1].NAME == "torch":
        return {Route.DEVICE: 0.0}
    if not size:
        return {Route.HOST if structure.device == CPU else Route.SPLIT: 0.0}
    batch = Batch.of(replace(structure, traced=False), call.tensors, call.batched, 1)
    times = seconds(batch, size, call.moved)
    if structure.device != CPU:
        del times[Route.HOST]
    if options.engine == "compiled":
        times.pop(Route.DEVICE, None)
    return times
