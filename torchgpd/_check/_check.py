"""Sample the functions of a problem, and explain what is wrong with them."""

from collections.abc import Iterator

import torch
from torch import Tensor

from .._batch._batch import Batch, Structure
from .._batch._bind import Start, bind, home_device
from .._batch._term import Term
from .._engines._start import starting_point
from .._minmax import MinMaxProblem
from .._modes import full_precision
from .._problem import SaddleProblem
from .._report._failure import first_few, function_names, name_kinks, role_name
from ._chords import RADII, bends
from ._game import objective_findings

_PAIRS_PER_RADIUS = 12


def check(
    problem: SaddleProblem, /, *inputs: Tensor, start: Start | None = None, **named_inputs: Tensor
) -> list[str]:
    """Sample for non-convexity, and for nonlinear rows of `phi` whose multiplier may go negative.

    For every sample of the inputs, it compares each function with its chord at the midpoints of
    random pairs in its set, from 0.03 to 100 away from `start`. A finding is a counterexample;
    finding nothing is no proof. The objective of a `MinMaxProblem` is sampled where the constraints
    hold, for convexity in one side and for concavity in the other. A `NonlinearProblem` promises
    no convexity, so only its start and its kinks are checked.

    Returns:
        One explanation for each fault found.

    Example:
        >>> check(SaddleProblem(lambda v: v.square() - 1, n=2))
        []
    """
    if not isinstance(problem, SaddleProblem):
        raise TypeError(f"problem must be a SaddleProblem, got {type(problem).__name__}")
    with torch.no_grad(), full_precision(home_device(problem, [*inputs, *named_inputs.values()])):
        call = bind(problem, inputs, named_inputs, start, lift=False)
        if not len(call.v0):
            return []
        tensors = [x.detach() for x in call.tensors]
        batch = Batch.of(call.structure, tensors, call.batched, len(call.v0))
        findings = list(_findings(batch, call.v0, call.w0))
        if isinstance(problem, MinMaxProblem):
            given = dict(zip(problem.inputs, inputs)) | named_inputs
            findings += objective_findings(problem, given, batch, call)
    return _with_kinks(findings, call.structure)


def _with_kinks(findings: list[str], structure: Structure) -> list[str]:
    """Name the kinks that may be behind a finding, and those that cannot be lifted."""
    lifted = name_kinks(structure, "lifted")
    hint = f" It may be that {lifted} has a weight of the wrong sign." if lifted else ""
    lone, kept = name_kinks(structure, "lone"), name_kinks(structure, "kept")
    hint += f" Look at {kept}." if kept else ""
    findings = [x + hint if "midpoint" in x else x for x in findings]
    if lone and not any("convex" in x or "concave" in x for x in findings):
        findings.append(
            f"The kink of {lone} is not convex where it stands, or is of a kind that cannot be "
            "rewritten. A sample whose solution it touches will not converge."
        )
    return findings


def _findings(batch: Batch, v0: Tensor, w0: Tensor) -> Iterator[str]:
    v0, w0, first = starting_point(batch, v0, w0, early_exit=True)
    is_named = batch.structure.declared.entries is not None
    if not (defined := first.finite[:, 0]).all():
        yield (
            f"There is no finite value or derivative of {function_names(batch.structure)} at the "
            f"start of sample {int(defined.byte().argmin())}. Check the data for NaN, declare the "
            f"domain in {'`sets`' if is_named else '`primal` or `dual`'}, or pass a `start` in it."
        )
    if not batch.structure.convex:
        return
    concave, convex, negative, positive = _sample(batch, v0, w0)
    for name, bent, variable in (("f", concave[:, 0], "v"), ("g", concave[:, 1], "w")):
        if bent.any() and not batch.structure.declared.is_game:
            where = f"{f' in {variable}' * (not is_named)} (sample {int(bent.byte().argmax())})"
            yield (
                f"{role_name(batch.structure, name)} is not convex{where}: at a "
                "midpoint it lies above its chord. Look for a wrong sign or a product of unknowns."
            )
    if (rows := concave[:, 2:] & positive).any():
        yield (
            f"{role_name(batch.structure, 'phi')} is not convex in "
            f"{_rows(rows, batch.structure)}: at a midpoint it lies above its chord. Write "
            "each constraint as convex <= 0; a concave row may need its sign turned."
        )
    if (rows := convex[:, 2:] & negative).any():
        advice = (
            ". Keep it affine, loosen it to an inequality, or use NonlinearProblem"
            if is_named
            else ", where `dual` lets the multiplier go negative, which makes the problem "
            "non-convex. Use NonNegative there, or keep such rows affine"
        )
        yield (
            f"{role_name(batch.structure, 'phi')} is nonlinear in {_rows(rows, batch.structure)}"
            f"{advice}: a nonlinear equality is not a convex constraint."
        )


def _sample(batch: Batch, v0: Tensor, w0: Tensor) -> tuple[Tensor, ...]:
    """Where (f, g, phi) rose above and fell below a chord, and which signs w took."""
    generator = torch.Generator().manual_seed(0)

    def draw(term: Term, centre: Tensor, radius: float) -> Tensor:
        noise = torch.randn(centre.shape[1], generator=generator, dtype=centre.dtype, device="cpu")
        return term.project(centre + radius * noise.to(centre.device))

    def values(v: Tensor, w: Tensor) -> Tensor:
        return torch.cat(tuple(batch.values(v, w)), -1)

    centre = values(v0, w0)
    concave = convex = torch.zeros_like(centre, dtype=torch.bool)
    negative = positive = torch.zeros_like(w0, dtype=torch.bool)
    for radius in RADII:
        pairs = []
        for _ in range(_PAIRS_PER_RADIUS):
            v1, v2 = (draw(batch.primal, v0, radius) for _ in range(2))
            w1, w2 = (draw(batch.dual, w0, radius) for _ in range(2))
            ends = values(v1, w1), values(v2, w2)
            gap = values((v1 + v2) / 2, (w1 + w2) / 2) - (ends[0] + ends[1]) / 2
            pairs.append((gap, ends[0].abs() + ends[1].abs() + centre.abs()))
            negative, positive = negative | (w1.minimum(w2) < 0), positive | (w1.maximum(w2) > 0)
        gaps, sizes = map(torch.stack, zip(*pairs))
        above, below = bends(gaps, sizes, batch.structure.dtype)
        concave, convex = concave | above, convex | below
    return concave, convex, negative, positive


def _rows(flags: Tensor, structure: Structure) -> str:
    if entries := structure.declared.kept:
        parts = flags.split([entry.rows for entry in entries], -1)
        listed = first_few([repr(entry.name) for entry, part in zip(entries, parts) if part.any()])
        return f"{listed} (sample {int(flags.any(1).byte().argmax())})"
    rows = flags.any(0).nonzero()[:, 0].tolist()
    listed = first_few(rows)
    return f"row{'s' * (len(rows) > 1)} {listed} (sample {int(flags.any(1).byte().argmax())})"
