"""Rewrite a real, convex CVXPY problem until torch can say all of it.

What is left are equalities, inequalities and semidefinite constraints on the atoms of `_atoms`. An
atom with a domain gets bounds, which every step keeps. Any that torch lacks is replaced by CVXPY's
own graph of it, in new variables.
"""

import functools
import itertools
from collections.abc import Collection, Iterator, Mapping
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.constraints import PSD, Equality, Inequality, NonNeg, NonPos, Zero
from cvxpy.reductions.dcp2cone.canonicalizers import CANON_METHODS
from cvxpy.transforms.partial_optimize import PartialProblem

from ._atoms import is_a, rule_of
from ._cones import as_comparisons
from ._ends import Reading, places_of, triangle

#: Atoms that rise with their arguments whatever their signs, as the layer knows too.
_RISING = ("maximum", "minimum", "max", "min", "sum_largest", "exp", "log_sum_exp", "logistic")
#: Atoms that are defined only where their arguments are not negative.
_ON_ORTHANT = ("log", "entr", "xexp", "kl_div", "rel_entr", "GeoMean")
#: Atoms whose entries are entries of their arguments.
_MOVES = ("index", "special_index", "transpose", "reshape", "Promote", "NegExpression", "Wrap")
_JOINS = ("Hstack", "Vstack", "Concatenate")


class Lowering:
    """`labels` names the constraints by id, and `priced` has those whose duals are asked for."""

    def __init__(
        self, problem: cp.Problem, labels: Mapping[int, str], priced: Collection[int]
    ) -> None:
        self.rows: dict[str, cp.Constraint] = {}
        #: By the id of a constraint, one for each of its dual variables.
        self.duals: dict[int, list[Reading]] = {}
        #: By `id`. Each holds its key alive.
        self._lowered: dict[int, tuple[cp.Expression, cp.Expression]] = {}
        self._variables: dict[int, cp.Variable] = {}
        for constraint in problem.constraints:
            self._label = labels.get(constraint.id, "an added constraint")
            if constraint.id in priced:
                self.duals[constraint.id] = self._priced(constraint)
            else:
                self._add(constraint)
        self._label, goal = "the objective's domain", problem.objective
        self.cost = self._lower(goal.expr if isinstance(goal, cp.Minimize) else -goal.expr)
        for variable in problem.variables():
            self._lower(variable)
        # These come last, so that a bound which the user repeats gets the multiplier.
        bounded = 0
        while bounded < len(self._variables):
            variable, bounded = self.variables[bounded], bounded + 1
            self._label = f"the attributes of {variable.name()}"
            for constraint in variable.domain:
                self._add(constraint)

    @property
    def variables(self) -> list[cp.Variable]:
        return list(self._variables.values())

    def _priced(self, constraint: cp.Constraint) -> list[Reading]:
        """A cone's duals are those of equalities that give its arguments variables of their own."""
        if isinstance(constraint, (Equality, Inequality, NonNeg, NonPos, Zero)):
            return [Reading(self._add(constraint), constraint.shape)]
        if isinstance(constraint, PSD):
            matrix, shape = constraint.expr, constraint.shape
            own, upper = cp.Variable(shape, symmetric=True), (..., *np.triu_indices(shape[-1]))
            name = self._add(own[upper] == ((matrix + cp.swapaxes(matrix, -2, -1)) / 2)[upper])
            self._add(PSD(own))
            weights = np.broadcast_to((1 + np.eye(shape[-1])) / 2, shape).copy()
            return [Reading(name, shape, triangle(shape), weights)]
        copies = [cp.Variable(x.shape) for x in constraint.args]
        names = [self._add(own == x) for own, x in zip(copies, constraint.args)]
        self._add(constraint.copy(copies))
        return [Reading(name, x.shape) for name, x in zip(names, copies)]

    def _add(self, constraint: cp.Constraint) -> str:
        """Returns the name of its last row."""
        if not isinstance(constraint, (Equality, Inequality, PSD)):
            return [self._add(x) for x in as_comparisons(constraint)][-1]
        sides = [self._lower(x) for x in constraint.args]
        if all(x.is_constant() for x in sides):  # Data alone may make a problem infeasible.
            sides[0] = sides[0] + self._zero
        suffixes = (f" ({k})" if k > 1 else "" for k in itertools.count(1))
        name = next(self._label + x for x in suffixes if self._label + x not in self.rows)
        self.rows[name] = type(constraint)(*sides)
        return name

    @functools.cached_property
    def _zero(self) -> cp.Expression:
        return self._lower(cp.Variable(name="zero", bounds=[0, 0]))

    def _lower(self, x: cp.Expression) -> cp.Expression:
        if id(x) not in self._lowered:
            self._lowered[id(x)] = x, self._lower_anew(x)
        return self._lowered[id(x)][1]

    def _lower_anew(self, x: Any) -> cp.Expression:
        if isinstance(x, cp.Variable):
            return self._variables.setdefault(x.id, x)
        if isinstance(x, (PartialProblem, cp.transforms.indicator)):
            inner = (
                x.args[0] if isinstance(x, PartialProblem) else cp.Problem(cp.Minimize(0), x.args)
            )
            for constraint in inner.constraints:
                self._add(constraint)
            return self._lower(inner.objective.expr)
        if x.is_constant():
            return x
        if x.is_atom_affine() or is_a(x, "MulExpression", "DivExpression", *_RISING):
            return _with_args(x, [self._lower(y) for y in x.args])
        if is_a(x, "Power") and x.p_used in (0, 1):
            return self._lower(x.args[0] if x.p_used else cp.Constant(np.ones(x.shape)))
        if is_a(x, "log1p"):
            return self._lower(cp.log(1 + x.args[0]))
        if is_a(x, "GeoMean") and not x._keep.all():  # An entry of no weight may be negative.
            mean = cp.geo_mean(x._aligned_arg(), np.array(x.w, float), approx=False, axis=0)
            return self._lower(cp.reshape(mean, x.shape, "F"))
        if _is_on_orthant(x):
            return _with_args(x, [self._nonnegative(y) for y in x.args])
        is_square = is_a(x, "Power") or (is_a(x, "quad_over_lin") and x.args[1].is_constant())
        args = [self._lower(y) if is_square and _is_size(y) else self._affine(y) for y in x.args]
        if is_a(x, "HuberAtom"):
            near = cp.Variable(x.shape)
            return self._lower(cp.square(near) + 2 * x.M * cp.abs(args[0] - near))
        if _stays(x):
            for constraint in _matrix_domain(x, args[0]):
                self._add(constraint)
            return _with_args(x, args)
        return self._graph_of(x, args)

    def _graph_of(self, x: Any, args: list[cp.Expression]) -> cp.Expression:
        kind: Any = type(x)
        if kind not in CANON_METHODS:
            raise ValueError(f"CvxpyLayer cannot translate the atom {type(x).__name__}, in {x}")
        if is_a(x, "PerspectiveAtom") and x.f.parameters():
            raise ValueError(f"CvxpyLayer cannot translate a perspective of parameters, in {x}")
        value, constraints = CANON_METHODS[kind](x, args, solver_context=_context())
        for constraint in constraints:
            self._add(constraint)
        value = cp.Expression.cast(value)
        return self._lower(value if value.shape == x.shape else cp.reshape(value, x.shape, "F"))

    def _affine(self, x: cp.Expression) -> cp.Expression:
        """By the DCP rules, nothing is gained by leaving a variable above a convex argument."""
        return self._lower(x if x.is_affine() else self._stand_in(x, False))

    def _nonnegative(self, x: cp.Expression) -> cp.Expression:
        if x.is_constant():
            return x
        if not _is_entrywise(x):
            return self._lower(self._stand_in(x, True))
        self._add(x >= 0)
        return self._lower(x)

    def _stand_in(self, x: cp.Expression, nonneg: bool) -> cp.Variable:
        own = cp.Variable(x.shape, nonneg=nonneg)
        self._add(own == x if x.is_affine() else own >= x if x.is_convex() else own <= x)
        return own


def _with_args(x: Any, args: list[cp.Expression]) -> cp.Expression:
    return x if all(new is old for new, old in zip(args, x.args)) else x.copy(args)


def _is_on_orthant(x: Any) -> bool:
    if is_a(x, "Power"):
        return bool(x._domain())
    return is_a(x, *_ON_ORTHANT) or (is_a(x, "Pnorm") and x.p < 1)


def _is_size(x: Any) -> bool:
    """Whether the layer sees that it is not negative, and so that its square rises with it."""
    is_zero = (y.is_constant() and not y.parameters() and y.is_zero() for y in x.args)
    is_norm = is_a(x, "abs", "norm1", "norm_inf") or (is_a(x, "Pnorm") and x.p > 1)
    return is_norm or (is_a(x, "maximum") and len(x.args) == 2 and any(is_zero))


def _is_entrywise(x: Any) -> bool:
    """Whether each entry is affine in one entry of a variable, so that `x >= 0` is a bound."""
    if isinstance(x, cp.Variable):
        return (places := places_of(x)) is None or bool((places >= 0).all())
    moving = [y for y in x.args if not y.is_constant()]
    if is_a(x, *_MOVES, *_JOINS):
        return len(moving) == len(x.args) and all(map(_is_entrywise, moving))
    scales = is_a(x, "AddExpression", "multiply", "DivExpression")
    return scales and len(moving) == 1 and _is_entrywise(moving[0])


def _stays(x: Any) -> bool:
    """A pole would keep the steps from an answer at the tip of a cone."""
    if is_a(x, "quad_over_lin", "MatrixFrac"):
        return x.args[1].is_constant()
    if is_a(x, "von_neumann_entr"):
        return not x.quad_approx
    return rule_of(x) is not None and not is_a(x, "log_det", "tr_inv")


def _matrix_domain(x: Any, matrix: cp.Expression) -> Iterator[cp.Constraint]:
    if is_a(x, "lambda_max", "von_neumann_entr") and not matrix.is_symmetric():
        rows, columns = np.triu_indices(matrix.shape[-1], 1)
        yield matrix[..., rows, columns] == matrix[..., columns, rows]
    if is_a(x, "von_neumann_entr"):
        yield PSD(matrix)


@functools.cache
def _context() -> Any:
    """Some graphs are made in a solver's conventions. `_cones` reads Clarabel's."""
    return cp.Problem(cp.Minimize(cp.Variable())).get_problem_data(cp.CLARABEL)[1].solver_context
