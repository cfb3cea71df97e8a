"""Check the arguments of a `CvxpyLayer`. Callers match the phrases that cvxpylayers has too."""

from collections.abc import Sequence

import cvxpy as cp
from torch import Tensor

_LONGEST = 60


def vet_problem(
    problem: cp.Problem,
    parameters: Sequence[cp.Parameter],
    variables: Sequence[cp.Variable],
    gp: bool,
) -> None:
    for role, given in (("parameters", parameters), ("variables", variables)):
        if not isinstance(given, (list, tuple)):
            raise ValueError(
                f"{role} must be provided as a list or tuple, got {type(given).__name__}"
            )
    if sorted(x.id for x in parameters) != sorted(x.id for x in problem.parameters()):
        raise ValueError(
            f"parameters must exactly match problem.parameters(): expected "
            f"{[x.name() for x in problem.parameters()]}, got {[x.name() for x in parameters]}"
        )
    duals = [x for constraint in problem.constraints for x in constraint.dual_variables]
    known = {x.id for x in (*problem.variables(), *duals)}
    for x in variables:
        if getattr(x, "id", None) not in known:
            raise ValueError(
                "variables must be a subset of problem.variables() and of the constraints' "
                f"dual_variables, but {x} is neither"
            )
    if not problem.variables():
        raise ValueError("the problem has no variable")
    for x in problem.variables():
        if x.attributes["boolean"] or x.attributes["integer"]:
            raise ValueError(
                f"the variable {x.name()} is boolean or integer. Only continuous problems have "
                "derivatives: relax it to bounds."
            )
    parts = {"the objective": problem.objective} | {
        f"the constraint {label(i, x)!r}": x for i, x in enumerate(problem.constraints)
    }
    for name, part in parts.items():
        if not (part.is_dgp() if gp else part.is_dcp()):
            hint = " Pass gp=True for a geometric program." * (not gp and problem.is_dgp())
            raise ValueError(
                f"{name} does not follow the {'DGP' if gp else 'DCP'} rules, so CVXPY cannot prove "
                f"the problem convex.{hint}"
            )


def label(position: int, constraint: cp.Constraint) -> str:
    """What messages call it."""
    text = " ".join(str(constraint.label or constraint).split())
    return f"{position}: {text if len(text) <= _LONGEST else text[: _LONGEST - 3] + '...'}"


def batch_of(
    params: Sequence[Tensor], shapes: Sequence[tuple[str, tuple[int, ...]]]
) -> tuple[int, ...]:
    """The one batch dimension of a call, if it has any."""
    if len(params) != len(shapes):
        raise ValueError(
            f"A tensor must be provided for each CVXPY parameter: expected {len(shapes)}, for "
            f"{[name for name, _ in shapes]}, got {len(params)}"
        )
    sizes = {}
    for position, (x, (name, shape)) in enumerate(zip(params, shapes)):
        if not isinstance(x, Tensor):
            raise TypeError(f"the value of {name} must be a tensor, got {type(x).__name__}")
        extra = x.ndim - len(shape)
        if extra not in (0, 1) or x.shape[extra:] != shape:
            raise ValueError(
                f"Invalid parameter {'shape' if extra in (0, 1) else 'dimensionality'} for "
                f"parameter {position}: {name} must have shape {shape}, after at most one batch "
                f"dimension, got {tuple(x.shape)}"
            )
        if extra:
            sizes[position] = x.shape[0]
    found = list(sizes.values())
    if any(size != found[0] for size in found):
        got = ", ".join(f"{size} for {shapes[i][0]}" for i, size in sizes.items())
        raise ValueError(f"Inconsistent batch sizes: got {got}")
    return tuple(found[:1])
