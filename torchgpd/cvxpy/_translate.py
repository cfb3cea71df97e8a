"""From a CVXPY problem to a `ConvexProblem`.

CVXPY's own reductions make it real, and take its logarithms if it is geometric. `_lower` then
leaves only what torch can say, and `_source` writes that as Python.
"""

from collections.abc import Sequence

import cvxpy as cp
import numpy as np
from cvxpy.reductions.complex2real import complex2real
from cvxpy.reductions.dgp2dcp.dgp2dcp import Dgp2Dcp

from .._convex import ConvexProblem
from ._ends import Feed, Reading, Result, places_of, triangle
from ._lower import Lowering
from ._source import written
from ._vet import label


class _Reduced:
    """A real, convex problem, and what stands in it for each part of the user's, by id."""

    def __init__(self, problem: cp.Problem, gp: bool) -> None:
        self.problem, self.leaves = problem, dict[int, list[int]]()
        self.constraints = {x.id: [x.id] for x in problem.constraints}
        if gp:
            self.problem, inverse = (reduction := Dgp2Dcp()).apply(problem)
            self.constraints = {old: [inverse.cons_id_map[old]] for old in self.constraints}
        elif complex2real.accepts(problem):
            self.problem, inverse = (reduction := complex2real.Complex2Real()).apply(problem)  # type: ignore[assignment]
            self.constraints = {old: [old, inverse.real2imag.get(old)] for old in self.constraints}
        else:
            return
        self.leaves = reduction.var_id_map | reduction.param_id_map


def translate(
    problem: cp.Problem,
    parameters: Sequence[cp.Parameter],
    variables: Sequence[cp.Variable],
    gp: bool,
) -> tuple[ConvexProblem, list[Feed], list[Result]]:
    reduced, asked = _Reduced(problem, gp), {x.id for x in variables}
    labels, priced = dict[int, str](), set[int]()
    for position, constraint in enumerate(problem.constraints):
        own = reduced.constraints[constraint.id]
        labels |= dict.fromkeys(own, label(position, constraint))
        priced.update(own if any(x.id in asked for x in constraint.dual_variables) else ())
    lowering = Lowering(reduced.problem, labels, priced)

    names = {new: x.name() for x in problem.variables() for new in reduced.leaves.get(x.id, [x.id])}
    unknowns = lowering.variables
    feeds, inputs = list[Feed](), list[cp.Parameter]()
    present = {x.id: x for x in reduced.problem.parameters()}
    for position, parameter in enumerate(parameters):
        for number, part in _parts(parameter, reduced, gp):
            if number in present:
                feeds.append(Feed(position, part))  # type: ignore[arg-type]
                inputs.append(present[number])
                names[number] = parameter.name()
    positions = {x.id: i for i, x in enumerate(unknowns)}

    def reading(number: int) -> Reading:
        x = unknowns[positions[number]]
        return Reading(positions[number], x.shape, places_of(x))

    results = {}
    for x in problem.variables():
        if x.id in asked:
            results[x.id] = _primal(x, [*map(reading, reduced.leaves.get(x.id, [x.id]))], gp)
    for constraint in problem.constraints:
        for position, x in enumerate(constraint.dual_variables):
            if x.id in asked:
                found = [lowering.duals.get(y) for y in reduced.constraints[constraint.id]]
                results[x.id] = _dual(constraint, x.shape, [y and y[position] for y in found])
    translated = written(lowering.cost, lowering.rows, unknowns, inputs, names)
    return translated, feeds, [results[x.id] for x in variables]


def _parts(parameter: cp.Parameter, reduced: _Reduced, gp: bool) -> list[tuple[int, str]]:
    """In a geometric program, an exponent stays as it is."""
    new = reduced.leaves.get(parameter.id, [])
    if gp:
        parts = ["log"]
    elif parameter.is_imag():
        parts = ["imag"]
    else:
        parts = ["real", "above" if parameter.attributes["hermitian"] else "imag"]
    return [(parameter.id, "whole"), *zip(new, parts)]


def _primal(variable: cp.Variable, parts: list[Reading], gp: bool) -> Result:
    if variable.is_real():
        return Result(parts[0], is_log=gp)
    if variable.is_imag():
        return Result(None, parts[0])
    if not variable.is_hermitian():
        return Result(parts[0], parts[1])
    above = np.triu(np.ones(shape := variable.shape), 1)
    return Result(parts[0], Reading(parts[-1].source, shape, triangle(shape, 1), above - above.T))


def _dual(constraint: cp.Constraint, shape: tuple[int, ...], parts: list) -> Result:
    if not any(parts):
        raise ValueError(f"CvxpyLayer cannot give the dual variables of {constraint}")
    if isinstance(constraint, cp.constraints.PSD) and parts[0].shape != shape:
        # The real matrix is [Re, -Im; Im, Re].
        (source, _, places, weights), n = parts[0], shape[-1]
        blocks = np.s_[..., :n, :n], np.s_[..., n:, :n]
        real, imag = (Reading(source, shape, places[x], 2 * weights[x]) for x in blocks)
        return Result(real, imag)
    return Result(*(x and x._replace(shape=shape) for x in parts))
