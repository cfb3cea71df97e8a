"""One step along the interior path. docs/method.md has the equations.

A free step lowers the barrier parameter mu by Mehrotra's rule, in the homogeneous model, which can
also raise it. A monotone step holds mu, and is that of Wächter and Biegler (2006).
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..._linalg._ops import dot, largest
from ..._settings import (
    BARRIER_TOLERANCE,
    GREATEST_CENTRING,
    LEAST_CENTRING,
    NEWTON_TOLERANCE,
    PATH_REGULARISATION,
    PATH_TOLERANCE,
    PENALTY_TOLERANCE,
    PERTURBATION,
    ROUGH,
    SHORT_PREDICTOR,
    STATIONARY,
    TO_BOUNDARY,
)
from ._contradiction import Equalities
from ._interior import interior_residual, interior_subgradient
from ._merit import begin_monotone_step
from ._ops import but, greatest, joined
from ._sample import Samples
from ._search import begin_search, proximal_weight, shortest_on_path
from ._sets import Bounds, Move
from ._step import Solved, Step
from ._system import System
from ._terms import Hessian


class BarrierStep(Step):
    """Each right side is `base - multiple * force + kept * r`, plus what the gaps aim at.

    Z then aims at that multiple of itself, and the step keeps that share of the residual r.
    """

    regularisation = PATH_REGULARISATION

    def __init__(self, s: Samples, mask: Tensor, opening: bool) -> None:
        h, self.s, self.mask = s.h, s, mask
        self.cones = [cone.scaled(S, Z) for cone, S, Z in zip(h.cones, s.S, s.Z)]
        diagonal = h.add_up([x.hessian for x in self.cones])
        if diagonal is None or h.may_pin:
            diagonal = h.still + (torch.zeros_like(s.F) if diagonal is None else diagonal)
        of_blocks = self.cones[len(self.cones) - len(h.blocks) :]
        self.hessian = Hessian(diagonal, tuple(x.axis for x in of_blocks))
        turned = [(b, x.metric(s.scales.unpooled)) for b, x in zip(h.blocks, of_blocks)]
        if any(x is not None for _, x in turned):
            self.metric = s.choice(h.put(s.scales.metric, turned), 1)
        self.subgradient = interior_subgradient(s, s.Z)
        self.r = s.F + self.subgradient
        self._offset: Tensor | None = None
        if not s.quadratic:
            weight = s.damping if s.convex else s.damping + s.next_correction
            self.proximal = proximal_weight(s, weight) * s.is_v
        if not s.convex:
            self._soften_and_perturb()
        self._equalities = None
        if opening and s.has_equalities and s.any(first := mask & s.is_first):
            self._equalities = Equalities(s, first)
            soft = self._equalities.softness
            self.proximal = soft if self.proximal is None else self.proximal + soft

    def _soften_and_perturb(self) -> None:
        """At a saddle, the corrected system turns a gradient with no symmetry away from it."""
        s, scales = self.s, self.s.scales
        assert self.proximal is not None
        s.set(self.mask, perturbed=(s.next_correction > 0) & (barrier_error(s) < STATIONARY))
        waves = torch.arange(1, s.h.size + 1, device=s.u.device, dtype=s.u.dtype).square().sin()
        span = s.choice(scales.span * (s.length / scales.v_norm).clamp(min=1), 1)
        soft, perturbation = softness(s), PERTURBATION * waves * self.proximal * span * s.perturbed
        self.proximal, self._offset = self.proximal + soft, torch.addcmul(perturbation, soft, s.u)

    def rhs(self, system: System) -> Tensor:
        """Predict the step to a gap of zero, choose mu by its length, and aim at that."""
        s, pull = self.s, self.s.h.add_up([x.pull for x in self.cones])
        if self._equalities is not None:
            self._equalities.reconcile(system)
            self.r = s.F + self.subgradient
        base = -s.F if pull is None else -s.F - pull
        force = self.subgradient if pull is None else self.subgradient - pull
        # The second is how the right side changes with the step of tau.
        sides, self._r = torch.cat([base, base + force], 1), self.r
        if system.bases or s.h.sums:
            sides, self._r = system.turn(torch.cat([sides, self.r], 1)).split_with_sizes((2, 1), 1)
        x = system.substitute(sides)
        (along, of_tau), (predictor, self._x_of_tau) = dot(x, self._r).split(1, 1), x.split(1, 1)
        self._rhs_of_tau, whole = sides[:, 1:], torch.addcmul(s.kappa, s.degree, s.gap)
        # Rounding may have spoilt the divisor. Near an answer tau would only follow such errors.
        divisor = whole - of_tau
        moves = self.mask & s.is_free & s.tau_is_free
        self._inverse = divisor.reciprocal().where(moves & (divisor > 0), 0.0)
        d_tau = s.choice(along * self._inverse)
        predictor, rise = system.back(torch.addcmul(predictor, d_tau, self._x_of_tau)), 1 + d_tau
        predicted = self._follow(
            predictor, [None] * len(self.cones), torch.rsub(d_tau, -1, alpha=2)
        )
        steepest = greatest(rise, *self._falls(predicted)).relu()
        length = (steepest - d_tau).maximum(rise).reciprocal()
        centring = (1 - length).pow(3).clamp(LEAST_CENTRING, GREATEST_CENTRING)
        self._kept = centring = s.choice(centring.where(s.is_free, 0.0))
        self._target = s.choice((centring * whole / s.pairs).where(s.is_free, s.barrier))
        corrects = s.is_free if s.convex else s.is_free & (length >= SHORT_PREDICTOR)
        self._multiple = d_tau * rise if s.convex else d_tau * rise * corrects
        self._wanted = [x.aim(self._target, y, corrects) for x, y in zip(self.cones, predicted)]
        rhs = base.addcmul(self._multiple, force, value=-1).addcmul(centring, self.r)
        pushed = s.h.add_up([x.push(y) for x, y in zip(self.cones, self._wanted)])
        rhs = rhs if pushed is None else rhs + pushed
        rhs = rhs if self._offset is None else rhs - self._offset
        excess = [block.sums(s.u) - block.setting.mT for block in s.h.sums]
        return system.turn(joined([rhs, *excess]))

    def with_tau(self, rhs: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        """Add to the right side, and to its rough solution, what the step of tau asks for."""
        d_tau = self._d_tau = self.s.choice(dot(x, self._r) * self._inverse)
        return rhs.addcmul(d_tau, self._rhs_of_tau), x.addcmul(d_tau, self._x_of_tau)

    def tolerance(self) -> Tensor:
        return torch.full_like(self.s.gap, PATH_TOLERANCE if self.s.quadratic else NEWTON_TOLERANCE)

    def _follow(self, x: Tensor, wanted: Sequence, change: Tensor) -> list[Move]:
        return [cone.follow(x, aim, change) for cone, aim in zip(self.cones, wanted)]

    def _falls(self, moves: Sequence[Move]) -> list[Tensor]:
        return [rate for cone, move in zip(self.cones, moves) for rate in cone.falls(move)]

    def finish(self, system: System, solved: Solved, mask: Tensor) -> None:
        s, d_tau = self.s, self._d_tau
        change = self._multiple.sub(d_tau, alpha=2) - 1
        moves = self._follow(solved.x, self._wanted, change)
        d_kappa = torch.addcmul(self._target, s.kappa, change).where(s.is_free, 0.0)
        # The longest length that stays well inside the sets.
        falls = self._falls(moves)
        steepest = greatest(TO_BOUNDARY + d_tau, d_kappa / -s.kappa, *falls).relu()
        longest = s.choice(torch.div(TO_BOUNDARY, steepest.add(d_tau, alpha=TO_BOUNDARY - 1)))
        if s.moves_apart:
            longest = self._lengths_apart(mask, longest, falls)
        if s.quadratic and not s.in_rounds:
            s.set(mask, next_gap=s.gap * (1 - TO_BOUNDARY / (steepest - d_tau)))

        dZ = None
        if solved.remainder is not None:
            dZ = (solved.dF + solved.remainder).addcmul(1 + d_tau - self._kept, self.r)
            dZ = dZ if self.proximal is None else dZ.addcmul(self.proximal, solved.du)
            dZ = dZ if self._offset is None else dZ + self._offset
        steps = [cone.finish(move, dZ) for cone, move in zip(self.cones, moves)]
        s.set(mask, dS=tuple(x for x, _ in steps), dZ=tuple(x for _, x in steps), d_kappa=d_kappa)
        s.set(mask, du=solved.du, dF=solved.dF, longest=longest, is_first=False)
        if not s.convex:
            s.set(mask, target=self._target)
        if s.filters and s.any(monotone := but(mask, s.is_free)):
            slopes = [cone.slope(move, s.h.sign) for cone, move in zip(self.cones, moves)]
            begin_monotone_step(s, monotone, sum(slopes))
        begin_search(s, mask, shortest_on_path(s))

    def _lengths_apart(self, mask: Tensor, together: Tensor, falls: list[Tensor]) -> Tensor:
        s, primal, dual = self.s, falls, falls
        if s.h.cones and isinstance(s.h.cones[0], Bounds):
            of_s, of_z, *others = falls
            primal, dual = ([x.where(s.is_v, y), *others] for x, y in ((of_s, of_z), (of_z, of_s)))
        least = torch.full_like(together, TO_BOUNDARY)
        lengths = [
            together.where(s.is_free, TO_BOUNDARY / greatest(least, *x)) for x in (primal, dual)
        ]
        s.set(mask, dual_fraction=s.choice(lengths[1]))
        return s.choice(lengths[0])


def softness(s: Samples) -> Tensor:
    """In restoration, a row's multiplier is its violation over this."""
    return s.choice((s.row_scale.square() / s.penalty).where((s.penalty > 0) & ~s.is_v, 0.0), 1)


def barrier_error(s: Samples) -> Tensor:
    """The residual of the barrier problem, relative to the terms, or its work along the last step.

    A stiff Hessian makes any residual look small, but does not fool the second measure.
    """
    r = s.h.tangent(torch.addcmul(interior_residual(s), softness(s), s.u)).abs()
    work = dot(r, s.du.abs()).where(s.penalty == 0, 0.0) / s.scales.objective_scale
    return largest(r / (s.scales.metric * s.scales.span)).maximum(work)


def is_solved(s: Samples) -> Tensor:
    """Whether u solves the barrier problem well enough to go on to the next."""
    solved = s.gap <= BARRIER_TOLERANCE * s.barrier
    if s.quadratic:
        return solved
    # At the tip of a cone, only a point on the path has the right direction.
    is_at_tip = s.gap < s.closed_gap
    is_straight = s.decrement <= s.barrier * s.divisor.masked_fill(is_at_tip, ROUGH**2)
    if s.convex:
        return solved & is_straight
    # A corrected step is short however far it has to go.
    relative = BARRIER_TOLERANCE * s.barrier
    goal = (relative / s.unit.maximum(relative)).masked_fill(s.concave, STATIONARY)
    goal = goal.where(s.penalty == 0, PENALTY_TOLERANCE * ~s.concave)
    is_met = (barrier_error(s) <= goal) & (is_straight | ~is_at_tip)
    return (solved | (s.degree == 0)) & is_straight.where(but(s.is_free, s.concave), is_met)
