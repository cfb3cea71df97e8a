"""The solve of a batch, from one evaluation of its functions to the next.

A `step` makes one factorisation, in which each sample has the system of its own kind of step, and
judges one trial. A `review` measures the points that were reached, and judges them as answers.
"""

import math
from functools import reduce
from typing import Any

import torch
from torch import Tensor

from ..._linalg._loop import choose
from ..._settings import (
    CONCAVE,
    CORRECTION_FALL,
    CORRECTION_RISE,
    DAMPING_FALL,
    FILTER_LENGTH,
    FIRST_CORRECTION,
    GREATEST_CORRECTION,
    GREATEST_REGULARISATION,
    ITERATIONS_PER_STEP,
    LEAST_CORRECTION,
    REGULARISATION_RISE,
    WARM,
)
from ._barrier import BarrierStep
from ._contradiction import withdraw_shift
from ._evaluate import evaluate, is_defined, is_finite
from ._interior import take_interior_step
from ._newton import NewtonStep
from ._ops import but, norm
from ._path import LeastSquares, begin_path, judge_entry, propose_path
from ._phases import choose_mode, fall_back, give_up_newton, give_up_search, is_near
from ._sample import Samples
from ._scales import measure, set_first_scales
from ._search import judge, trial_at
from ._step import Solved, Step
from ._system import System
from ._verdict import give_verdict


def begin(s: Samples, u: Tensor) -> None:
    """Guess which constraints hold, and whether that guess is worth trying."""
    s.clear()
    h, one = s.h, s.one
    s.u = s.origin = s.answer = s.centre = s.point = u
    s.at_u = evaluate(s, u)
    set_first_scales(s)
    s.scales = measure(s, s.steps)
    s.residual = s.best = s.outwards = s.restoring_from = s.handover = one * math.inf
    s.answer_error = s.least = s.scales.error
    s.shortened = s.rise = s.gap = s.kappa = s.unit = s.longest = one
    s.row_scale = s.row_scale + 1
    s.thetas = s.phis = s.best.expand(-1, -1, FILTER_LENGTH * s.filters)
    pairs = [cone.unit(s.steps) for cone in h.cones] if s.has_path else []
    s.S, s.Z = (tuple(pair[i] for pair in pairs) for i in (0, 1))
    s.dS, s.dZ = (tuple(map(torch.zeros_like, x)) for x in (s.S, s.Z))

    warm = s.scales.error < WARM
    if not s.convex:  # Multipliers tell of an earlier answer, whose minimum to keep to.
        warm = warm | but((u != 0) & (h.lower != 0), s.is_v).any(-1, True)
    s.subgradient = s.last_subgradient = (-s.F).where(warm | ~s.is_v, 0.0)
    curved = ((s.K.curvature > 0) | h.pinned | ~s.is_v).all(-1, True) & (one > 0) & s.convex
    s.sharp = curved & s.polyhedral
    is_polynomial = s.quadratic or s.batch.structure.form.smooth.has_polynomial_cost
    if is_polynomial or not s.convex:
        s.set(~(curved | warm), stalls=math.inf)
    s.done = ~(s.scales.error < math.inf)


def review(s: Samples) -> None:
    mask, before = but(s.unmeasured, s.done), s.scales
    if s.quadratic and not s.in_rounds:  # Where the model is exact, several iterations make a step.
        mask = mask & ((s.inner == 0) | s.search_failed)
        s.recent, s.inner = s.recent.clamp(max=1), s.inner.masked_fill(mask, 0)
    if not s.any(mask):
        return
    stepped = mask & (s.recent > 0)
    if not s.quadratic:  # A first move that bends the functions is not one that can count as none.
        move = 2 * norm((s.u - s.origin)[..., : s.n].detach(), math.inf)
        s.set(stepped & s.bent & (s.steps == 0) & (move > 0), zero=s.zero.minimum(move))
    s.set(stepped, steps=s.steps + s.recent)
    _measure(s, mask)
    if s.reconciles and s.any(s.shifted):
        withdrawn = withdraw_shift(s, mask)
        s.set(withdrawn, best=math.inf, residual=math.inf)
        stepped = but(stepped, withdrawn)
    if s.has_path and s.any(s.entered):
        begin_path(s)
    s.detours = (s.detours + mask).masked_fill(stepped, 0)
    if s.any(stepped):
        give_verdict(s, stepped, before)
    s.set(mask, unmeasured=False, recent=0)
    s.done = s.done | (mask & (s.scales.error == math.inf))


def _measure(s: Samples, mask: Tensor) -> None:
    """Where u has not changed, neither have its scales, but for iterations that make one step."""
    scales = measure(s, s.steps)
    s.scales = scales if s.in_rounds else choose(mask, scales, s.scales)


def step(s: Samples, opening: bool, closing: bool) -> None:
    """Only the step before a review, the `closing` one, starts a path or goes back to one.

    So only the one after it, the `opening` one, can be the first of a path.
    """
    kinds, busy = list[Step](), s.halted | s.searching
    starting = fall_back(s) if closing and s.has_path else None
    if s.has_path and s.any(following := but(s.on_path, busy)):
        kinds.append(BarrierStep(s, choose_mode(s, following), opening))
    if s.any(mask := ~(s.on_path | busy)):
        kinds.append(newton := NewtonStep(s, mask, closing))
    if starting is not None and s.any(starting):
        kinds += [LeastSquares(s, starting)] if s.quadratic else []
        if not s.quadratic:
            propose_path(s, starting)
    failed = _propose(s, kinds, closing) if kinds else None
    newton = next((x for x in kinds if isinstance(x, NewtonStep)), None)  # type: ignore[assignment]
    _try(s, newton, failed, closing)


def _merged(kinds: list[Step], values: list[Any]) -> Any:
    """Each sample's own, from what each kind of step has."""
    if all(x is values[0] for x in values):
        return values[0]
    return reduce(lambda x, y: choose(y[0].mask, y[1], x), zip(kinds[1:], values[1:]), values[0])


def _propose(s: Samples, kinds: list[Step], closing: bool) -> Tensor:
    """Solve the system, and let each kind set its trial. Returns where no factors are to be had."""
    h, barrier = s.h, kinds[0] if isinstance(kinds[0], BarrierStep) else None
    proximal = None
    if given := [x.proximal for x in kinds if x.proximal is not None]:
        each = [torch.zeros_like(given[0]) if x.proximal is None else x.proximal for x in kinds]
        proximal = _merged(kinds, each)
    metric = _merged(kinds, [s.scales.metric if x.metric is None else x.metric for x in kinds])
    floor = _merged(kinds, [x.regularisation * s.rise for x in kinds])
    loose = kinds[-1].mask if isinstance(kinds[-1], LeastSquares) else None
    system = System(
        s.K, h, _merged(kinds, [x.hessian for x in kinds]), proximal, metric, floor, loose
    )
    wanted = reduce(torch.logical_or, [x.mask for x in kinds])
    sound, hopeless = _note_inertia(s, wanted, system.has_inertia, floor)

    rhs = _merged(kinds, [x.rhs(system) for x in kinds])
    x, remainder = system.substitute(rhs), None
    if barrier is not None:
        rhs, x = barrier.with_tau(rhs, x)
    if not s.in_rounds:
        tolerance = _merged(kinds, [x.tolerance() for x in kinds])
        x, remainder = system.solved(rhs, x, tolerance, but(sound, s.concave & ~s.on_path))
    else:
        x, change = system.refined(rhs, x)
        if closing or len(h.sums) < len(h.blocks):
            remainder = change * system.metric * floor
    if system.bases and remainder is not None:
        x, remainder = system.back(torch.cat([x, remainder], 1)).split(1, 1)
    else:
        x = system.back(x)
    du = x[..., : h.size] if h.sums else x
    remainder = remainder[..., : h.size] if h.sums and remainder is not None else remainder
    solved = Solved(x, du, s.K.jacobian(du), remainder)
    for kind in kinds:
        kind.finish(system, solved, kind.mask & sound)
    return hopeless


def _note_inertia(s: Samples, wanted: Tensor, ok: Tensor, floor: Tensor) -> tuple[Tensor, Tensor]:
    """The samples whose factors will do, and those that need not try again with more on them.

    In a convex problem only rounding spoils the inertia, so the factors alone are regularised.
    Otherwise a step along the path has a multiple of the metric added on v, as in Algorithm IC.
    """
    sound, wrong = wanted & ok, but(wanted, ok)
    if s.convex:
        s.set(sound, concave=floor > CONCAVE)
        s.rise = (REGULARISATION_RISE * s.rise).where(wrong, 1.0)
        return sound, wrong & (floor >= GREATEST_REGULARISATION)
    tried, is_flat = s.next_correction, floor * REGULARISATION_RISE <= CONCAVE
    first = (CORRECTION_FALL * s.correction).clamp(min=LEAST_CORRECTION)
    first = first.where(s.correction > 0, FIRST_CORRECTION)
    hopeless = wrong & (tried > GREATEST_CORRECTION).where(s.on_path, ~is_flat)
    s.set(sound | hopeless, concave=(tried > 0) | hopeless)
    s.set(sound & (tried > 0), correction=tried)
    wrong = but(wrong, hopeless)
    s.next_correction = (CORRECTION_RISE * tried).where(tried > 0, first) * (wrong & s.on_path)
    s.rise = (REGULARISATION_RISE * s.rise).where(but(wrong, s.on_path), 1.0)
    return sound, hopeless


def _try(s: Samples, newton: NewtonStep | None, failed: Tensor | None, closing: bool) -> None:
    """Evaluate the functions at the trials, and move to those that will do."""
    fraction, jumps = s.longest * s.shortened, closing and s.has_path
    tried = s.searching & (fraction >= s.shortest)
    given_up = but(s.searching, tried) if failed is None else but(s.searching, tried) | failed
    trial = trial_at(s, fraction)
    trial = trial if newton is None else s.point.where(newton.solved, trial)
    trial = trial.where(tried, s.u)
    trial = s.centre.where(s.jumping | s.entering, trial) if jumps else trial
    s.trial = trial.detach() if torch.is_grad_enabled() else trial
    with torch.no_grad():
        at = s.at_u if s.quadratic else evaluate(s, s.trial)
        defined = is_finite(s.trial) if s.quadratic else is_defined(s, at)
    moved = accepted = judge(s, tried, at, defined, fraction)
    if s.batch.structure.form.smooth.is_singular:  # A bound may have a pole on it.
        s.sharp = but(s.sharp, but(tried & (s.paths > 0), s.on_path | defined))
    if jumps:
        moved = accepted | (s.jumping & defined) | judge_entry(s, at, defined)
        s.done, s.jumping = s.done | but(s.jumping, defined), torch.zeros_like(defined)
    s.u, before = trial.where(moved, s.u), s.u
    if s.quadratic and not closing:  # The model is exact, and a step reads only F.
        s.at_u = s.at_u._replace(F=s.F + s.K.jacobian(s.u - before))
    elif s.quadratic or torch.is_grad_enabled():  # No rejected trial is evaluated with a graph.
        s.at_u = evaluate(s, s.u)
    else:
        s.at_u = choose(moved, at, s.at_u)
    s.unmeasured = s.unmeasured | moved
    s.ray, s.recent = s.du.where(accepted, s.ray), s.recent + accepted
    _after_trial(s, accepted, fraction)
    give_up_search(s, given_up)
    given_up = but(given_up, s.on_path)
    s.solving = but(s.solving, given_up)
    give_up_newton(s, given_up if newton is None else given_up | newton.failed)


def _after_trial(s: Samples, accepted: Tensor, fraction: Tensor) -> None:
    if not s.has_path:
        s.set(accepted, last_subgradient=s.subgradient)
        if s.quadratic:
            s.set(accepted, damping=DAMPING_FALL * s.damping)
        return
    s.resumable = but(s.resumable, but(accepted, s.on_path))
    if not s.any(accepted := accepted & s.on_path):
        return
    if s.quadratic and not s.in_rounds:
        goes_on = but(s.is_free & (s.inner < ITERATIONS_PER_STEP - 1), is_near(s, s.next_gap))
        s.set(accepted, inner=(s.inner + 1) * goes_on)
    take_interior_step(s, accepted, fraction, s.F)
