"""Sample the objective of a game, which need have its shape only where the constraints hold."""

import inspect
from collections.abc import Iterator, Mapping

import torch
from torch import Tensor

from .._batch._batch import Batch
from .._batch._bind import Call
from .._convex import ConvexProblem
from .._layer import GPDCMLayer
from .._minmax import MinMaxProblem
from ._chords import RADII, bends

_POINTS_PER_RADIUS = 8
#: Each point moves this share of the way to their mean, off boundaries where a logarithm ends.
_INWARDS = 0.05
_TARGET = "_target"


def objective_findings(
    problem: MinMaxProblem, inputs: Mapping[str, Tensor], batch: Batch, call: Call
) -> Iterator[str]:
    points = _feasible_points(problem, inputs, call)
    points = points.lerp(points.nanmean((0, 1)), _INWARDS)

    def objective(vs: Tensor) -> Tensor:
        return torch.stack([batch.values(v, call.w0)[0] for v in vs])

    faults = (
        ("convex", problem.minimize, "above", "a wrong sign or a product of these variables"),
        ("concave", problem.maximize, "below", "a square or a norm that the maximiser gains by"),
    )
    for side, (own, (shape, names, where, cause)) in enumerate(zip(batch.players(call.v0), faults)):
        assert own is not None
        bent = torch.zeros_like(own[:, :1])
        for first in points:
            second = torch.where(own, first.roll(1, 0), first)
            ends = objective(first), objective(second)
            gaps = objective((first + second) / 2) - (ends[0] + ends[1]) / 2
            sizes = (
                ends[0].abs()
                + ends[1].abs()
                + batch.values(call.v0, call.w0)[0].nan_to_num(0, 0, 0).abs()
            )
            bent = bent | bends(gaps, sizes, batch.structure.dtype)[side]
        if bent.any():
            yield (
                f"objective is not {shape} in {', '.join(names)}, the "
                f"{('minimiser', 'maximiser')[side]}'s side (sample {int(bent.byte().argmax())}): "
                f"at a midpoint it lies {where} its chord. Look for {cause}."
            )


def _feasible_points(problem: MinMaxProblem, inputs: Mapping[str, Tensor], call: Call) -> Tensor:
    """`(radii, points, samples, n)`: the nearest to random ones, or NaN where none was found."""

    def distance(**named: Tensor) -> Tensor:
        joined = torch.cat([named[name].flatten() for name in problem.variables])
        return (joined - named[_TARGET]).square().sum()

    names = (
        inspect.Parameter(x, inspect.Parameter.KEYWORD_ONLY) for x in (*problem.variables, _TARGET)
    )
    distance.__signature__ = inspect.Signature(list(names))  # type: ignore[attr-defined]
    size, n = call.v0.shape
    nearest = ConvexProblem(
        distance,
        problem.constraints,
        variables=problem.variables,
        sets=dict(zip(problem.variables, [*problem.primal.terms, *problem.dual.terms])),  # type: ignore[misc]
        inputs=problem.inputs | {_TARGET: (n,)},
        params={name: problem.params[name] for name in problem.params},
    )
    shape, generator = (len(RADII), _POINTS_PER_RADIUS), torch.Generator().manual_seed(0)
    noise = torch.randn(*shape, 1, n, generator=generator, dtype=call.v0.dtype, device="cpu")
    targets = call.v0 + (noise * noise.new_tensor(RADII).view(-1, 1, 1, 1)).to(call.v0.device)
    given = {**inputs, _TARGET: targets.view(*shape, *call.shape, n)}
    found = GPDCMLayer(nearest, on_failure="ignore").solve(**given)  # type: ignore[arg-type]
    return torch.where(found.converged[..., None], found.v, torch.nan).view(*shape, size, n)
