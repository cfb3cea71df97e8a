"""Tell the user which samples failed, why, and what to try."""

import sys
import warnings
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from .._batch._batch import Structure
from .._engines._base import Diagnosis, Outcome
from .._engines._plan import Plan
from .._solution import Status
from .._torch import LIBRARIES

_LISTED = 8


class ConvergenceWarning(UserWarning):
    """Some samples did not converge, and `on_failure` is `"warn"`."""


class ConvergenceError(RuntimeError):
    """Some samples did not converge, and `on_failure` is `"raise"`."""


def report(outcome: Outcome, plan: Plan) -> None:
    if plan.options.on_failure == "ignore":
        return
    status = outcome.status[:, 0]
    if not bool((status := status.masked_fill(status == Status.RELAXED, 0)).any()):
        return
    lines = [
        f"GPDCMLayer: {int(status.count_nonzero())} of {len(status)} samples did not converge."
    ]
    known = plan.findings.diagnoses if len(plan.findings.diagnoses) == len(status) else []
    diagnoses = status.new_tensor(known) if known else torch.zeros_like(status)
    if (slow := status == Status.MAX_ITERATIONS).any():
        lines += _diagnosed(diagnoses * slow, plan)
        lines += _unconverged(slow & (diagnoses == Diagnosis.NONE), outcome, plan)
    if (diverging := status == Status.DIVERGING).any():
        lines += _diverging(diverging, diagnoses, plan)
    if (broken := status == Status.NON_FINITE).any():
        lines.append(
            f"{_which(broken, plan)} non-finite: NaN or infinity came up. The values are "
            "placeholders and pass no gradient. Check the inputs and params, and pass a `start` "
            f"at which {function_names(plan.structure)} have finite derivatives."
        )
    _tell("\n  ".join(lines), plan)


def _unconverged(slow: Tensor, outcome: Outcome, plan: Plan) -> Iterator[str]:
    tol, limit = plan.options.tolerance(plan.structure.dtype), plan.options.iterations
    spent = outcome.iterations[:, 0] >= limit
    hint = (
        "look for non-convexity with torchgpd.check (NonlinearProblem allows it)"
        if plan.structure.convex
        else "try another `start`"
    )
    if (late := slow & spent).any():
        yield (
            f"{_which(late, plan)} ran out of iterations ({limit}), with a residual of up to "
            f"{float(outcome.residual[late].max()):.1e} against tol={tol:.1e}. The values and "
            "gradients are approximate. Raise `iterations`, pass a warm `start`, or loosen `tol`. "
            f"If that fails, {hint}."
        )
    if (early := slow & ~spent).any():
        yield (
            f"{_which(early, plan)} stopped within {int(outcome.iterations[early].max())} steps, "
            "at a point that cannot be shown to solve the problem as written, so more iterations "
            "will not help. Do not trust the values or gradients. Look for a cost that nears its "
            f"bound only at infinity, and {hint}."
        )
    if kept := name_kinks(plan.structure, "kept"):
        yield (
            f"The kink of {kept} was left as written: it is not convex where it stands, or is "
            "of a kind that cannot be rewritten. An answer on it or past it cannot be trusted."
        )
    lifted = name_kinks(plan.structure, "lifted")
    if lifted and any(x.any() for x in plan.findings.wrong_signs):
        yield f"Data or a multiplier that weighs {lifted} is negative, and may have the wrong sign."


def _diagnosed(diagnoses: Tensor, plan: Plan) -> Iterator[str]:
    if (saddles := diagnoses == Diagnosis.SADDLE).any():
        fault = (
            "a side could gain by a small move: the objective is not convex in `minimize` and "
            "concave in `maximize`. Check that the sides are not swapped"
            if plan.structure.declared.is_game
            else "the cost curves down, at a saddle or a maximum: the problem is not convex. "
            "Look for a wrong sign or an indefinite matrix"
        )
        yield (
            f"{_which(saddles, plan)} stopped at a stationary point where {fault}. "
            "NonlinearProblem finds a local minimum of a problem that is not convex."
        )
    if (stuck := diagnoses == Diagnosis.LEAST_VIOLATION).any():
        names = _blamed(Diagnosis.LEAST_VIOLATION, plan)
        yield (
            f"{_which(stuck, plan)} stuck at a point of least violation, where the constraints "
            f"{names} conflict. No point nearby is feasible, though one elsewhere may be. Do not "
            "trust the values or gradients. Try another `start`, or loosen those constraints."
        )


def _diverging(diverging: Tensor, diagnoses: Tensor, plan: Plan) -> Iterator[str]:
    void, falling = (diverging & (diagnoses == x) for x in (Diagnosis.VOID, Diagnosis.UNBOUNDED))
    placeholders = "The values are placeholders and pass no gradient."
    relaxing = "infeasible='relax' solves the nearest feasible problem."
    if (infeasible := diverging & ~(void | falling)).any():
        names = _blamed(Diagnosis.INFEASIBLE, plan)
        yield (
            f"{_which(infeasible, plan)} diverging: infeasible. No point meets "
            f"{f'all of the constraints {names}' if names else 'the constraints'}. {placeholders} "
            f"Check their signs and their data; {relaxing}"
        )
    if void.any():
        names = _blamed(Diagnosis.VOID, plan)
        cause = (
            f"The bounds of the constraints {names} cross. {placeholders} Check them; {relaxing}"
            if names
            else f"A set is empty, or a weight is negative. {placeholders} Look for bounds that "
            "cross, and for a negative radius, total or weight."
        )
        yield f"{_which(void, plan)} diverging: infeasible. {cause}"
    if falling.any():
        yield (
            f"{_which(falling, plan)} diverging: unbounded. The objective "
            f"improves for ever as {_blamed(Diagnosis.UNBOUNDED, plan) or 'a variable'} runs off, "
            f"and nothing stops that. {placeholders} Look for a wrong sign or a missing bound."
        )


def _blamed(diagnosis: Diagnosis, plan: Plan) -> str:
    return first_few(list(dict.fromkeys(plan.findings.names[diagnosis])))


def report_gradient(ok: Tensor, plan: Plan) -> None:
    if plan.options.on_failure != "ignore" and not bool(ok.all()):
        _tell(
            f"GPDCMLayer: {_which(~ok[:, 0], plan)} converged, but the gradient is unreliable: "
            "the linear system of the backward pass did not solve to a finite, accurate answer. "
            "The problem may be ill-conditioned, or lack second derivatives at the solution. Try "
            "method='curvature', or a quadratic term in the cost.",
            plan,
        )


def role_name(structure: Structure, role: str) -> str:
    """What the user calls f, phi or g."""
    declared = structure.declared
    names = {"f": "objective" if declared.is_game else "cost", "phi": "constraints"}
    return role if declared.entries is None else names[role]


def function_names(structure: Structure) -> str:
    if structure.declared.entries is None:
        return "f, phi and g"
    return f"the {role_name(structure, 'f')} and the constraints"


def name_kinks(structure: Structure, kind: str) -> str:
    kinks = structure.form.extension.kinks(kind)
    return first_few(list({f"{x.name} in {role_name(structure, role)}": 0 for role, x in kinks}))


def first_few(items: Sequence[object]) -> str:
    return ", ".join(map(str, items[:_LISTED])) + (", ..." if len(items) > _LISTED else "")


def _which(mask: Tensor, plan: Plan) -> str:
    found = mask.reshape(plan.shape or -1).nonzero().tolist()
    indices = [tuple(index) if len(index) > 1 else index[0] for index in found]
    listed = first_few(indices)
    return f"1 (sample {listed})" if len(indices) == 1 else f"{len(indices)} (samples {listed})"


def _tell(message: str, plan: Plan) -> None:
    if plan.options.on_failure == "raise":
        raise ConvergenceError(message)
    # Blame the first caller outside this package and torch.
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith(LIBRARIES):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, ConvergenceWarning, stacklevel=level)
