"""All that a kernel knows of the sample that it works on.

The unknowns u = (v, w) solve the monotone inclusion `0 in F(u) + dh(u)`, where F is
`(grad_v L, -grad_w L)` and h is the sum of the terms. The Jacobian of F is `sign * K`, for the
symmetric `K = [H, J'; J, -G]`. In a game, the maximiser's variables and the multipliers of their
rows swap signs. So `i < n` tells a variable from a multiplier, and only `sign` tells the side.

A `Sample` is three pointers: to the problem's `Layout`, to the sample's `State` and to the thread's
`Scratch`. The annotations below are the one definition of all three. Each vector's annotation
names its length, which `.._layout` works out.
"""

from typing import Annotated, Any, get_args, get_type_hints

from numba.core import cgutils, types
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import (
    intrinsic,
    lower_getattr_generic,
    lower_setattr_generic,
    models,
    register_model,
)

from ._jit import INTS, REALS, TYPES, WORD, Ints, Reals

#: The values of `Status`.
CONVERGED, MAX_ITERATIONS, DIVERGING, NON_FINITE = range(4)
#: Those of `Diagnosis`.
NO_DIAGNOSIS, SADDLE, LEAST_VIOLATION = range(3)
#: What a sample waits for: an evaluation at the start, at the end of a step, at the start of a
#: path, or at a point that is already accepted; leave to take more steps; a search for a ray;
#: nothing.
START, STEP, ENTRY, KNOWN, PAUSED, SUSPECT, DONE = range(7)
#: The kinds of step.
NEWTON, INTERIOR = range(2)
#: The word of a job that holds the steps allowed so far.
UNTIL = 0
#: The `lean` of an unknown that lifts no kink.
NO_LEAN = 2
#: The kinds of block. Bounds are no block, and L1 is a norm of each entry.
SIMPLEX, BALL, NORM, CONE, SEMIDEFINITE = range(5)

#: One entry for each unknown; for those and the helpers of the linear system; for each block.
Unknowns = Annotated[Reals, "size"]
Nodes = Annotated[Reals, "order"]
Blocks = Annotated[Reals, "blocks"]
#: One for each unknown if any block is a matrix, and else none.
IfMatrices = Annotated[Reals, "if_matrices"]
#: The blocks as cones, in which a ball and a norm have one more entry, their head.
Cones = Annotated[Reals, "cones"]
Entries = Annotated[Reals, "entries"]
Square = Annotated[Reals, "square"]


class Layout:
    """What all samples of a problem share."""

    n: int
    #: n + m.
    size: int
    #: Whether K is the same at every point.
    quadratic: int
    #: Whether F is known to be affine, too.
    affine: int
    #: Whether the user has promised convexity.
    convex: int
    #: Whether there is a maximiser among the variables.
    game: int
    #: Whether a ray could prove that there is no solution.
    provable: int
    #: Whether f is a polynomial.
    polynomial: int
    #: Whether the maximiser's unknowns enter the barrier function, so that all move together.
    coupled: int
    #: The address of LAPACK's eigensolver.
    dsyev: int
    #: +1 for what is minimised and -1 for what is maximised, helpers included.
    sign: Ints

    #: Where among a sample's settings each bound stands, and each block's total, radius or weight.
    lower_slot: Ints
    upper_slot: Ints
    setting_slot: Ints
    #: Of each block: its kind, its first unknown, their count, its place in the cones, its first
    #: helper, and the order of its matrix.
    kind: Ints
    first: Ints
    count: Ints
    place: Ints
    helper: Ints
    side: Ints
    #: Whether the pattern of K has the whole square of a matrix block.
    filled: Ints
    #: Whether any block is a matrix.
    rotates: int
    #: To which side of a tie each lifted unknown leans.
    lean: Ints

    #: K and the helpers' rows, row by row: where each row's entries start, each entry's column and
    #: its mirror image, and each row's entry on the diagonal.
    row_start: Ints
    column: Ints
    mirror: Ints
    diagonal_entry: Ints
    #: Its dense rectangles, as `_products` reads them. Then each other entry beside its column, and
    #: where those start in each row: in the columns of v, of w and of the helpers.
    rectangles: Ints
    scattered: Ints
    scattered_start: Ints
    #: The entries that come from H, J and G, each followed by its position there.
    from_h: Ints
    from_j: Ints
    from_g: Ints
    #: Whether the kernels evaluate the functions themselves. If so, a program runs once for a call,
    #: one for each sample and one at each point. After each, some entries are read from registers.
    is_lowered: int
    shared_program: Ints
    sample_program: Ints
    moving_program: Ints
    from_shared: Ints
    from_sample: Ints
    from_moving: Ints
    #: Those of the first-order values.
    first_registers: Ints
    #: The same three programs for the check of an answer on the written functions, and the register
    #: of its result.
    shared_check: Ints
    sample_check: Ints
    moving_check: Ints
    check_register: int

    #: The nodes in the order of elimination.
    permutation: Ints
    #: The entries under the diagonal, each followed by its position in the factor.
    assembly: Ints
    #: Of each panel: its first column, the rows that it keeps of its own square, its place in the
    #: factor, and where its rows under that square start in `panel_rows`.
    panel_first: Ints
    panel_head: Ints
    panel_place: Ints
    panel_start: Ints
    panel_rows: Ints
    #: For each panel, triples of an earlier one and the range of its rows that lie in this one.
    update_start: Ints
    updates: Ints
    #: How many panels, from the first on, are the same in every factorisation of one K; and for
    #: each panel, where its updates by the others start.
    common_panels: int
    own_updates: Ints


class State:
    """What a sample keeps while torch evaluates its functions. It starts as zeros."""

    #: The caller's tolerance, the share of it that the error aims at, the divisor of the damping of
    #: v, the rounding error of the functions, and whether to stop at an answer.
    tol: float
    accuracy: float
    mu: float
    eps: float
    freezes: float
    iterations: float

    #: What the caller reads: a `Status`, the residual of `answer` and the steps taken.
    status: float
    residual: float
    steps: float
    #: A `Diagnosis`.
    diagnosis: float
    #: Whether `answer` may be another point than `trial`.
    behind: float
    #: Whether it has passed the check on the written functions.
    checked: float
    #: Why the functions are to be evaluated at `trial`, and which kind of step is being taken.
    waiting: float
    phase: float

    #: From the start: the likely size of v, a size that counts as none, a typical gradient in v,
    #: and the most that curvature may count for.
    length: float
    zero: float
    typical_gradient: float
    ceiling: float
    #: Whether the start was so far out that rounding may have hidden a slope from every point.
    began_far: float
    #: At u: a typical gradient times length, the size of v, and the backward error.
    energy: float
    v_norm: float
    error: float
    #: The error of the cost that the residuals may stand for.
    duality: float
    #: The sum of the sizes of the terms of the cost, which that is relative to.
    objective_scale: float
    #: The Lagrangian, and for a quadratic problem its value at zero.
    value: float
    constant_value: float
    #: The share of the terms that varies within the problem. The rest comes from a far origin.
    varying: float
    #: The backward error relative to that, or 0 if all of the terms vary.
    local_error: float
    #: The least lenient residual so far, whether this path has had one that would do, and for how
    #: many steps it has been idle.
    best: float
    would_do: float
    idle: float
    least_gap: float
    #: The least backward error times the size of v before a step that made v much larger, or 0.
    outwards: float
    #: The backward error of the answer.
    answer_error: float
    #: Whether there is a `shift`.
    shifted: float
    #: How many points have been visited since the last step.
    detours: float

    #: Of the step: the share of it that is tried, the size of v's move, the regularisation of v,
    #: and how far the functions were from their model.
    fraction: float
    move: float
    damping: float
    nonlinearity: float
    #: The factor by which the search has cut it, and its curvature in the metric.
    shortened: float
    rayleigh: float
    #: The longest share that has met no change of curvature, and the shortest that met too much.
    within: float
    beyond: float
    #: How many steps in a row have left most of the error.
    stalled: float
    #: Whether every set has flat faces. If every variable has curvature too, and no bound a pole,
    #: the answer is sharp: Newton steps are sure to find it.
    polyhedral: float
    sharp: float
    #: The share of the last Newton system's right side that curvature could not balance.
    unmet: float
    #: Whether the last system showed negative curvature.
    concave: float
    #: In a convex problem, the most negative that a solve has met with this K, over the metric.
    least_curvature: float
    #: The least error of this run of Newton steps, and for how many steps it has stood.
    least: float
    stalls: float

    #: Of the interior path: the degree of its barrier, the mean gap, the gap at which to try Newton
    #: steps next, and how many paths were started.
    degree: float
    gap: float
    handover: float
    paths: float
    #: Whether the step is the first of its path, and whether it is free to change mu.
    is_first: float
    is_free: float
    #: Of the homogeneous model: kappa, its step, the step of tau, and the share that is taken.
    kappa: float
    d_kappa: float
    d_tau: float
    length_share: float
    #: The share of the residual that the step aims to leave.
    kept: float
    #: What the last model left out of F, times the step, summed without signs.
    decrement: float
    #: The step, and the bulk of u, at which to look next for a proof that there is no solution.
    next_check: float
    alarm: float
    #: Whether a setting is NaN.
    failed_settings: float

    #: The barrier parameter mu, or 0 where there is no path.
    barrier: float
    #: Without convexity, the most that free steps may leave it at.
    barrier_limit: float
    #: `energy` at the start of its path, and the unit of the filter's values.
    first_energy: float
    unit: float
    #: The cost at u.
    objective: float
    #: The violation theta and the barrier function phi: at u, and at the last trial.
    violation: float
    merit: float
    trial_violation: float
    trial_merit: float
    #: The slope of phi along the step, and the share of the step that the multipliers take.
    slope: float
    dual_fraction: float
    #: How many pairs have joined the filter.
    pairs: float
    #: The last correction of the inertia that was not zero.
    correction: float
    #: Whether the step leaves a saddle, and whether it had no acceptable length.
    perturbed: float
    search_failed: float
    #: In restoration, the weight of the squared violation, and else 0.
    penalty: float
    #: The violation that restoration must improve on.
    restoring_from: float
    #: Whether a Newton step has been taken from `centre`.
    moved: float

    #: For a quadratic problem, the size of the point at which F was last evaluated.
    anchor: float

    trial: Unknowns
    answer: Unknowns
    u: Unknowns
    #: The step, and the change of F that the model expects of it.
    du: Unknowns
    dF: Unknowns
    F: Unknowns
    #: The size of the cost's own gradient.
    cost: Annotated[Reals, "n"]
    #: The sum of the sizes of the terms in each condition, and what an error in each unknown is
    #: compared with.
    terms: Unknowns
    scale: Unknowns
    #: What counts as a curvature of 1 for each unknown.
    metric: Unknowns
    #: The same before the entries of each block were given their largest.
    unpooled: IfMatrices
    #: What has been added to F so that rows which disagree by rounding agree.
    shift: Unknowns
    #: The side of each pole that u is on.
    sides: Annotated[Reals, "sides"]

    # The adjoint needs none of the rest.
    #: For a quadratic problem, F at zero.
    constant: Unknowns
    #: The subgradient of h that the last step expects.
    subgradient: Unknowns
    #: The direction that may prove that there is no solution.
    ray: Unknowns
    #: What each row's violation is relative to, and the filter's pairs of theta and phi.
    row_scale: Unknowns
    filter: Annotated[Reals, "filter"]
    #: The last point of the interior path.
    centre: Unknowns
    #: The distances from the lower bounds, then from the upper ones; their multipliers; and the
    #: step of those. Where there is no bound, the distance is infinite.
    slack: Annotated[Reals, "bounds"]
    multiplier: Annotated[Reals, "bounds"]
    d_multiplier: Annotated[Reals, "bounds"]
    #: The same for cones. A simplex keeps the multiplier of its sum in its one entry of Z.
    S: Cones
    Z: Cones
    dS: Cones
    dZ: Cones


class Scratch:
    """What a thread reuses from sample to sample."""

    #: The proximal weight that the factors have on top of the system's.
    regularisation: float

    lower: Unknowns
    upper: Unknowns
    setting: Blocks
    K: Entries
    #: K in the eigenvectors of the matrix blocks. If there are none, it is K's own memory.
    rotated: Entries

    #: What the functions give at the trial: the Lagrangian, F, and the size of the cost's gradient.
    evaluated_value: float
    evaluated_objective: float
    evaluated: Unknowns
    gradient: Annotated[Reals, "n"]
    #: How large each unknown might fairly be.
    span: Unknowns
    #: The two parts of a product with |K|: from v, and from w.
    of_v: Unknowns
    of_w: Unknowns

    #: A vector that a step needs for a moment.
    guess: Unknowns
    #: What a barrier step adds to the diagonal, and 1 over its longest primal and dual lengths.
    proximal: Unknowns
    primal_steepness: float
    dual_steepness: float
    #: A proximal map's argument, its result and its inverse step.
    argument: Unknowns
    point: Unknowns
    pooled: Unknowns

    #: The diagonal of the Hessian of h or of its barrier; infinity holds an unknown still.
    term_hessian: Nodes
    #: The unit vector of each round block, and the eigenvectors of each matrix block.
    axis: Unknowns
    #: The system's diagonal beyond K's, and the weights of its norm.
    diagonal: Nodes
    weight: Nodes
    rhs: Nodes
    x: Nodes
    #: The same in the eigenvectors of the matrix blocks.
    rotated_x: Nodes
    remainder: Nodes
    spare: Nodes
    #: If there are matrix blocks, the metric with each block's in its eigenvectors.
    turned: IfMatrices
    #: Of a free step: the predictor's right side, and the solution for the residual as one.
    predictor: Nodes
    response: Nodes
    overlaps: Annotated[Reals, "overlaps"]

    factor: Annotated[Reals, "factor"]
    #: The factor once the common panels have been eliminated, and whether that is up to date.
    common: Annotated[Reals, "common"]
    has_common: float
    inverse_pivot: Nodes
    permuted: Nodes
    gathered: Nodes
    relative: Annotated[Ints, "order"]
    tile: Annotated[Reals, "tile"]

    #: Nesterov and Todd's scaling of each cone, the point that it maps S and Z to, and the scaled
    #: right side.
    scaling: Cones
    factor_of: Blocks
    head_step: Blocks
    scaled: Cones
    wanted: Cones
    #: For the largest block.
    left: Square
    right: Square
    product: Square
    eigenvalues: Square
    lapack: Annotated[Reals, "lapack"]

    #: These are last, since they need not start as zeros. Most of the first is seldom touched.
    basis: Annotated[Reals, "basis"]
    registers: Annotated[Reals, "registers"]
    first_order: Annotated[Reals, "first_order"]


class Sample(Layout, State, Scratch):
    pass


def fields(part: type) -> dict[str, Any]:
    """For each field, its type and the name of its length, if it has one."""
    hints = get_type_hints(part, include_extras=True)
    return {
        name: get_args(hint) if hasattr(hint, "__metadata__") else (hint, None)
        for name, hint in hints.items()
    }


#: Each field has two words in the layout's table: its value, address or offset; and its length.
FIELDS = {
    name: (region, kind)
    for region, part in enumerate((Layout, State, Scratch))
    for name, (kind, _) in fields(part).items()
}
SLOTS = {name: 2 * i for i, name in enumerate(FIELDS)}


class _SampleType(types.Type):
    pass


_SAMPLE = TYPES[Sample] = _SampleType("Sample")


@register_model(_SampleType)
class _SampleModel(models.StructModel):
    def __init__(self, manager: Any, kind: _SampleType) -> None:
        table, reals = types.CPointer(types.int64), types.CPointer(types.float64)
        super().__init__(manager, kind, [("table", table), ("state", reals), ("scratch", reals)])


@infer_getattr
class _Attributes(AttributeTemplate):
    key = _SampleType

    def generic_resolve(self, sample: Any, name: str) -> Any:  # type: ignore[override]
        return TYPES[FIELDS[name][1]]


def _word(builder: Any, sample: Any, slot: int) -> Any:
    """The table never changes, which lets the compiler take these loads out of loops."""
    word = builder.load(builder.gep(builder.extract_value(sample, 0), [WORD(slot)]))
    word.set_metadata("invariant.load", builder.module.add_metadata([]))
    return word


def _own(builder: Any, sample: Any, name: str) -> Any:
    base = builder.extract_value(sample, FIELDS[name][0])
    return builder.gep(base, [_word(builder, sample, SLOTS[name])])


@lower_getattr_generic(_SampleType)
def _get(context: Any, builder: Any, _: Any, sample: Any, name: str) -> Any:
    region, kind = FIELDS[name]
    if kind is int:
        return _word(builder, sample, SLOTS[name])
    if kind is float:
        return builder.load(_own(builder, sample, name))
    pointer = context.get_value_type(TYPES[kind].dtype).as_pointer()
    if region:
        data = builder.bitcast(_own(builder, sample, name), pointer)
    else:
        data = builder.inttoptr(_word(builder, sample, SLOTS[name]), pointer)
    return cgutils.make_anonymous_struct(builder, [data, _word(builder, sample, SLOTS[name] + 1)])


@lower_setattr_generic(_SampleType)
def _set(context: Any, builder: Any, signature: Any, args: Any, name: str) -> None:
    value = context.cast(builder, args[1], signature.args[1], types.float64)
    builder.store(value, _own(builder, args[0], name))


@intrinsic
def _sample_at(typing: Any, table: Any, state: Any, scratch: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return cgutils.make_anonymous_struct(builder, [builder.extract_value(x, 0) for x in args])

    return _SAMPLE(INTS, REALS, REALS), emit


#: From the table, the state and the scratch.
sample_at: Any = _sample_at
