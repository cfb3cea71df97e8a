"""Every tuned number of the method, for both engines. docs/method.md has the equations.

A symbol in brackets is that of Wächter and Biegler (2006). The energy is the scale of the objective
for one unknown, and the span is the size that an unknown might fairly have.
"""

# A start inside the domain of the functions.

#: Where they are undefined, the search for the size of a move changes it by this factor,
STRIDE = 30.0
#: up to this many times.
STRIDES = 16
#: A change of this share of a value may be rounding error.
SAME_VALUE = 1e-9
#: The rows lead a start for up to this many steps,
REFLECTIONS = 100
#: each of this multiple of the way to those that are violated.
OVERSHOOT = 1.8
#: A step that the set cuts to this share of its worth is not lengthened.
HELD_BACK = 1e-6
#: The rows hold once their violation is this share of what it was.
MET = 1e-6
#: The way to a pole is halved this many times.
BISECTIONS = 24
#: Beside a pole, the slope changes by its own size within one part in this many of a move.
ABRUPT = 100
#: An entry there is moved by these shares of the largest, and then of 1,
CLEARANCES = 1e-6, 1e-4, 1e-2
#: while each move leaves its force on the same side, and under this share of what it was.
RELIEVED = 0.9

# The start of a path.

#: The first barrier parameter, as a share of the energy (mu_0).
FIRST_BARRIER = 0.1
#: A path starts this share of each variable's span from its bounds (kappa_1).
PUSH = 0.1
#: F may grow by this factor on the way there.
ENTRY_GROWTH = 1e2
#: In a quadratic problem, mu is at least this multiple of the energy of the least-squares step.
DEPTH = 10.0
#: In that step, this is the regularisation of what no set restricts.
LOOSE = 1e-8

# A step along the path.

#: A step goes this share of the way to the nearest boundary (tau).
TO_BOUNDARY = 0.98
#: A free step aims to leave at least this share of the gap,
LEAST_CENTRING = 1e-6
#: and at most this.
GREATEST_CENTRING = 0.3
#: Without convexity, correcting a predictor under this length would throw v to another minimum.
SHORT_PREDICTOR = 0.5
#: A barrier problem is not solved while the mean gap is over this multiple of mu (kappa_epsilon).
BARRIER_TOLERANCE = 10.0
#: Without convexity, mu has a limit, which is at first this multiple of it,
FIRST_LIMIT = 1e3
#: and falls by this factor at each free step.
LIMIT_FALL = 0.8
#: How many iterations count as one step, where they need no evaluation.
ITERATIONS_PER_STEP = 3
#: The first correction of the inertia that is tried (delta_w^0).
FIRST_CORRECTION = 1e-4
#: The least (delta_w^min).
LEAST_CORRECTION = 1e-12
#: The greatest (delta_w^max).
GREATEST_CORRECTION = 1e12
#: The next step first tries this multiple of the last correction (kappa_w^-).
CORRECTION_FALL = 1 / 3
#: A correction that is too small grows by this factor (kappa_w^+).
CORRECTION_RISE = 8.0
#: With a relative residual under this, a point of negative curvature is a saddle.
STATIONARY = 1e-5
#: The step from it is perturbed by this share of each variable's span.
PERTURBATION = 1e-2

# The line search.

#: What the linear model left out of F may undo this share of a step's work.
WOLFE = 0.7
#: A trial that is rejected is shortened by this factor.
BACKTRACK = 0.5
#: A shortened trial with less nonlinearity than this has stopped short of what bent the last one.
UNBENT = 1e-2
#: The two are then bisected, until they differ by this share.
BRACKET = 1e-3
#: A step fails under this length if it is free, or if its model is exact;
SHORT_STEP = 1e-2
#: under this if restoration can follow (alpha_min);
RESTORATION_STEP = 1e-4
#: and else under this.
SHORTEST_STEP = 1e-20
#: The rounding error of F, in rounding errors of its terms.
GRADIENT_NOISE = 1e3
#: After a step that is shortened under this share, the regularisation rises in proportion.
SHORTENED = 0.1
#: After a whole step, it falls by this factor or more.
DAMPING_FALL = 0.1
#: Before a path, and after a search has failed, it is at least this share of the error.
DAMPING = 3e-3
#: Under this error, that share falls too, or it would outweigh the curvature of ill-posed rows.
FADING = 1e-3

# The filter.

#: A trial must lower the violation by this share (gamma_theta),
VIOLATION_MARGIN = 1e-5
#: or the barrier function by this multiple of the violation (gamma_phi).
VALUE_MARGIN = 1e-8
#: Under this violation, a step that promises enough descent must deliver it (theta_min).
SMALL_VIOLATION = 1e-4
#: No trial may have this multiple of the rows' terms as its violation (theta_max).
LARGE_VIOLATION = 1e4
#: The power of the slope in that promise (s_phi).
SLOPE_POWER = 2.3
#: The power of the violation (s_theta).
VIOLATION_POWER = 1.1
#: The share of the promised descent that must be delivered (eta_phi).
ARMIJO = 1e-8
#: How many pairs the filter holds. The oldest makes room.
FILTER_LENGTH = 32

# Restoration.

#: It first weighs the violation at this multiple of the objective's scale (rho).
FIRST_PENALTY = 1e6
#: The weight grows by this factor whenever a penalised problem is solved.
PENALTY_RISE = 1e2
#: Past this multiple, the point is one of least violation.
LAST_PENALTY = 1e12
#: The relative residual at which a penalised problem is solved.
PENALTY_TOLERANCE = 1e-3
#: Restoration ends at this share of the least violation that it has met (kappa_resto).
RESTORED = 0.9

# The point of least violation of convex rows.

#: The softness that makes the multipliers of violated rows dwarf any that are bounded.
SLIGHT = 1e-12
#: The weight of the proximal term beside those. With none, a path runs off to widen its slacks.
PROXIMAL = 1e-3
#: It is solved up to this often, each time with the last answer as that term's centre.
PROXIMAL_ROUNDS = 8

# Newton steps, and the end of a path.

#: A start with less error than this is warm.
WARM = 1e-2
#: Newton steps are tried once mu is this share of the energy,
HANDOVER = 1e-4
#: and again each time that it has fallen by this factor.
HANDOVER_AGAIN = 1e-2
#: A step that leaves this share of the error has stalled.
STALLED = 0.5
#: Newton steps are given up after this many stalls in a row before a path,
FIRST_PATIENCE = 8
#: and after this many on one.
LATER_PATIENCE = 2
#: The most active sets that one Newton step tries.
ACTIVE_SETS = 12
#: It fails after this many in a row have not helped before a path,
FIRST_CHANGES = 5
#: and after this many on one that has not ended.
LATER_CHANGES = 2
#: Its model is solved until the residual has fallen by the backward error, but by this at the most,
FINEST_FORCING = 1e-9
#: and by this at the least.
ROUGHEST_FORCING = 1e-3
#: Short of that, a fall to this share is still a step.
PROGRESS = 0.1
#: Once an answer would do, a path ends after this many idle steps in a row,
IDLE_STEPS = 3
#: which leave this share of the gap.
CLOSING = 0.8
#: Before that, the steps of an exact model are idle if the gap stays within this share.
STAGNANT = 1e-2
#: A path ends at once if a step finds no better point, with this share of the gap that would do.
SPENT = 1e-6
#: With mu at this share of the energy, the path has no digits left.
LAST_BARRIER = 1e-26
#: A linear or quadratic program gets this many more paths before the end of one will do.
RESTARTS = 2
#: The solve ends after this many moves in a row that are no steps, so `iterations` bounds its work.
DETOURS = 8
#: An affine F that was evaluated within this multiple of the size of v is exact from its model.
ANCHOR_RANGE = 10

#: With no path to fall back on, a step that fails is tried with this damping at least,
LEAST_PROXIMITY = 1e-3
#: which then rises by this factor.
PROXIMITY_RISE = 10.0

# Rows that contradict each other by rounding.

#: The share of their terms by which they may: a few rounding errors of float32.
SINGLE_ROUNDING = 2.5e-7
#: At the start of a path, this many solves part their contradiction from the rest of the residual.
CONTRADICTION_FILTERS = 5
#: Each shift leaves a little where there are several, so up to this many follow each other.
SHIFTS = 3
#: An active-set iteration that removes less than this share of its residual is stuck.
STUCK = 1e-3
#: The rows then contradict each other if w climbs while v moves by this share of that, or less.
STILL = 1e-9
#: The climb is followed to this multiple of w's span,
FOR_EVER = 1e50
#: and the sets may turn this share of it aside.
STRAYED = 1e-7

# Linear systems.

#: The regularisation of the factors on a path (delta_c),
PATH_REGULARISATION = 1e-12
#: and the relative residual of the solve.
PATH_TOLERANCE = 1e-6
#: The regularisation for a Newton step,
NEWTON_REGULARISATION = 1e-9
#: and the relative residual, where the model is not exact.
NEWTON_TOLERANCE = 1e-10
#: A pivot of the wrong sign is rounding error up to this share of its node's scale.
PIVOT_NOISE = 1e-6
#: In a convex problem, the wrong inertia multiplies the regularisation by this,
REGULARISATION_RISE = 100.0
#: up to this.
GREATEST_REGULARISATION = 1e6
#: Past this, it was not rounding that spoilt the inertia.
CONCAVE = 2e-6
#: The most Krylov vectors.
BASIS = 20
#: A residual that the factors and the system together shrink by this is in the null space.
NULL = 1e-4
#: A Krylov step that leaves this share of the squared residual is the last.
KRYLOV_STALLED = 0.999
#: An eigenvalue of a cone's point is raised to this share of the largest.
FLATTEST = 1e-18

# The adjoint.

#: Ties are seen to this multiple of the backward error,
TIE_MARGIN = 10
#: but to no less than this,
FINEST_TIE = 1e-12
#: and no more than this.
ROUGHEST_TIE = 1e-5
#: They are also seen to this share of the terms, which is a few rounding errors.
TIE_ROUNDING = 2e-15
#: A second difference of this share of its step shows a kink.
TIE_BEND = 0.2
#: How far past a tie a lifted kink leans, in multiples of how well ties are seen.
LEAN = 10
#: The solve aims at this relative residual,
ADJOINT_GOAL = 1e-13
#: needs no other attempt at this,
ADJOINT_DONE = 1e-9
#: and is reliable at this.
ADJOINT_RELIABLE = 1e-6
#: Its first regularisation keeps rounding errors from showing in the null space.
FIRST_ADJOINT_REGULARISATION = 1e-9
#: The second filters that space out. It also softens the equalities in the first step of a path.
FILTERING_REGULARISATION = 1e-7
#: The third serves a system that is merely ill-conditioned.
FINEST_REGULARISATION = 1e-14
#: The null space is filtered out up to this many times,
NULL_FILTERS = 12
#: by this power of the filter,
NULL_POWER = 3
#: until this share of the right side is left there.
NULL_GONE = 1e-15
#: The system must shrink what was dropped to this share.
NULL_UNSEEN = 1e-12
#: A part of an answer under this share may stay in the null space.
NULL_TRACE = 1e-7

# Scales.

#: A residual of this many rounding errors of its terms is noise.
NOISE = 10
#: An unknown under this share of its span is judged in absolute terms.
SMALL = 1e-4
#: A solution under this share of the problem's length counts as zero,
ZERO = 1e-6
#: or without convexity under this, over which curvature is weighed against gradients.
NEIGHBOURHOOD = 1e-3
#: A length past this is that of a row that has been switched off.
SWITCHED_OFF = 1e19
#: No row counts as less than this, not even under an infinite bound. So a point at which a row has
#: terms of half that size is no answer.
SLACK = -1e30
#: A length under this share of the longest is a zero with a rounding error.
NO_LENGTH = 1e-12
#: Curvature times length counts for no more than this multiple of the gradients at the start.
CEILING = 1e3
#: The typical gradient is at least this share of the least that the cost has in any variable.
FAINTEST = 1e-4
#: That least gradient counts as no less than this share of the mean.
WEAKEST = 1e-8
#: Terms that cancel by up to this factor still count in full. So does a v of up to that size.
CANCELLING = 100
#: An auxiliary variable of this many times the size of all the rest has floated off its kink.
FLOATING = 1e3

# The verdict.

#: An error within this many rounding errors is as small as may be asked.
FINEST = 1e3
#: Once the steps stall, the error need only be this multiple of the one that they aim at,
RELAXED = 1e3
#: and the cost's error may be this multiple of the backward error.
DUALITY = 10
#: The error that an inexact model leaves counts this many times, as it lies in every direction.
INEXACT = 100
#: No point is an answer whose cost is in doubt by this multiple of the tolerance.
VAGUE = 100
#: With this backward error, the path's own measure may stand for it.
ROUGH = 1e-3
#: The distance from the answer may be this multiple of the tolerance.
DISTANCE = 20
#: A move, raised to this power, estimates the distance that is left.
ORDER = 1.5
#: Under more regularisation than this, a move tells nothing.
HELD = 1e-5
#: If a Newton step near the tolerance makes v this much larger,
OUTWARDS = 1.1
#: the error times the size of v must then fall to this share.
SETTLED = 1e-2
#: A larger share of a gradient that is left, or of a move, is no rounding error.
UNMET = 1e-2
#: An answer is a minimum if this much regularisation gives the inertia of one.
FLAT = 1e-6
#: A ray is looked for after this many steps,
CHECK_EVERY = 20
#: and after the unknowns have grown by this factor.
GROWTH = 1e8
#: A sample that has had a residual this small waits for such growth, or for its last step.
PROMISING = 1e-4

# The torch engine alone.

#: With a fixed count, points are measured and judged once in this many steps.
ROUND = 6
#: Unrolled, what a rule chooses is rounded to this many values for each factor of 2.
GRID = 64
#: Before Cholesky's method, the diagonal gains this share, times the root of the order.
JITTER = 1e-15
#: Equalities enter its first block with a penalty of the inverse of this.
AUGMENTATION = 1e-5
#: The least regularisation of sparse factors, whose pivots cannot be mended on the way.
UNPIVOTED_REGULARISATION = 1e-9
