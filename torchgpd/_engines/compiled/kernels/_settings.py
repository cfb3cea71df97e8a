"""The tuned numbers of the barrier method. docs/method.md has the equations that they stand in.

The filter's are those of Wächter and Biegler (2006), whose symbols follow in brackets.
"""

#: A path starts this share of each variable's span from its bounds (kappa_1).
PUSH = 1e-2
#: The first barrier parameter, as a share of the objective's scale (mu_0).
FIRST_BARRIER = 0.1
#: A barrier problem is solved once its errors are within this multiple of that (kappa_epsilon).
BARRIER_TOLERANCE = 10.0
#: The barrier parameter then falls by this factor or more (kappa_mu).
BARRIER_FACTOR = 0.2
#: From this share on, Newton steps are tried after each barrier problem.
HANDOVER = 1e-3
#: They are undone after this many in a row have not halved the error.
NEWTON_PATIENCE = 2
#: One of them fails after this many changes of the active set have not helped.
ACTIVE_SET_PATIENCE = 5
#: Once an answer would do, the path ends after this many steps that find no better one.
IDLE_STEPS = 3
#: At this share the path has no digits left.
LAST_BARRIER = 1e-18
#: A step goes at least this share of the way to the nearest boundary (tau_min).
TO_BOUNDARY = 0.99
#: It leaves at least this share, which rounding cannot hide.
LEAST_MARGIN = 1e-5

#: The regularisation of the factors (delta_c).
REGULARISATION = 1e-10
#: The relative residual of the linear solve.
LINEAR_TOLERANCE = 1e-8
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
#: Curvature is weighed against gradients over at least this share of the problem's length.
NEIGHBOURHOOD = 1e-3
#: An answer is a minimum if this much regularisation gives the inertia of one.
FLAT = 1e-6
#: With a relative residual and slope under this, a point of negative curvature is a saddle.
STATIONARY = 1e-5
#: The step from it is perturbed by this share of each variable's span.
PERTURBATION = 1e-2

#: A trial must lower the violation by this share (gamma_theta),
VIOLATION_MARGIN = 1e-5
#: or the barrier function by this multiple of the violation (gamma_phi).
VALUE_MARGIN = 1e-8
#: Under this violation, a step that promises enough descent must deliver it (theta_min).
SMALL_VIOLATION = 1e-4
#: No trial may have this multiple of the violation at the start of its filter (theta_max).
LARGE_VIOLATION = 1e4
#: The power of the slope in that promise (s_phi).
SLOPE_POWER = 2.3
#: The power of the violation (s_theta).
VIOLATION_POWER = 1.1
#: The share of the promised descent that must be delivered (eta_phi).
ARMIJO = 1e-8
#: Values are compared to this many rounding errors.
ROUNDING = 10
#: A trial that is rejected is shortened by this factor.
BACKTRACK = 0.5
#: The search fails under this length, if the rows are violated (alpha_min),
SHORTEST_INFEASIBLE = 1e-4
#: and else under this.
SHORTEST = 1e-12
#: How many pairs the filter holds. The oldest makes room.
FILTER_LENGTH = 32

#: Restoration first weighs the violation at this multiple of the cost's scale (rho).
FIRST_PENALTY = 1e3
#: The weight grows by this factor whenever a penalised problem is solved.
PENALTY_RISE = 1e2
#: Past this multiple, the point is one of least violation.
LAST_PENALTY = 1e9
#: The relative residual at which a penalised problem is solved.
PENALTY_TOLERANCE = 1e-3
#: Restoration ends at this share of the least violation that it has met (kappa_resto).
RESTORED = 0.5
