"""Time each route of a call on a device, beside the estimate by which "auto" chooses among them.

"host" and "split" are the compiled engine, with the functions on the host and on the device.
"device" is the torch engine. Times are of forward plus backward. With "cpu" as the device, the
first two are one route, and only the estimate for "host" applies. A sparse problem has no third.
"""

import argparse
import statistics
import time
from collections.abc import Callable
from functools import partial
from unittest import mock

import torch
from operations import readme_problem
from torch import Tensor
from workloads import control, dc3

from torchgpd import GPDCMLayer, SaddleProblem
from torchgpd._call import _route
from torchgpd._engines._estimate import Route, fastest

BATCHES = [4**k for k in range(9)]
#: A route that takes longer than this many seconds is not tried on larger batches.
PATIENCE = 1.5


def seconds_of(call: Callable[[], Tensor]) -> float:
    """The median of the calls that fit in a fifth of a second. Reading the result waits for it."""
    times: list[float] = []
    while sum(times) < 0.2:
        start = time.perf_counter()
        call().sum().item()
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def measured(problem: SaddleProblem, x: Tensor, route: Route, warm: bool) -> float:
    layer = GPDCMLayer(problem, engine="torch" if route is Route.DEVICE else "compiled")

    def call() -> Tensor:
        return torch.autograd.grad(layer.solve(x).v.square().sum(), x)[0]

    _route._stayed.clear()
    with mock.patch.object(_route, "seconds", lambda *_: {r: r is not route for r in Route}):
        if not warm:
            call()
        return seconds_of(call)


def estimated(problem: SaddleProblem, x: Tensor) -> dict[Route, float]:
    options = GPDCMLayer(problem)._options()
    prefer = partial(_route.wishes, options)
    call = _route.bind(problem, [x], {}, prefer=prefer, to_host=True)
    return _route.estimate(call, options)


def report(name: str, problem: SaddleProblem, samples: Tensor) -> None:
    print(f"\n{name}, in ms: measured (estimated)\n")
    print("| Batch |", " | ".join(route.value for route in Route), "|\n|--:|--:|--:|--:|")
    routes, crossings = list(Route), dict[str, int]()
    for batch in BATCHES:
        x = samples[torch.arange(batch) % len(samples)].requires_grad_()
        guesses = estimated(problem, x)
        times = {
            route: measured(problem, x, route, batch > 1) for route in routes if route in guesses
        }
        cells = (
            " ".join(
                form.format(1e3 * found[route])
                for form, found in (("{:.1f}", times), ("({:.1f})", guesses))
                if route in found
            )
            for route in Route
        )
        print(f"| {batch} | {' | '.join(cells)} |", flush=True)
        winners = min(times, key=times.__getitem__, default=None), fastest(guesses)
        for label, winner in zip(("measured", "estimated"), winners):
            if winner is Route.DEVICE:
                crossings.setdefault(label, batch)
        routes = [route for route in routes if times.get(route, PATIENCE) < PATIENCE]
    for label in ("measured", "estimated"):
        print(f"The torch engine first wins, {label}, at: {crossings.get(label, 'no batch')}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("device")
    device = parser.parse_args().device
    torch.manual_seed(0)
    report("The README's problem", readme_problem().to(device), torch.randn(4096, 10).to(device))
    for name, task in (("dc3", dc3(4096)), ("control 30", control(4096, 30))):
        report(name, task.problem.to(device), *(x.to(device) for x in task.data.values()))


if __name__ == "__main__":
    main()
