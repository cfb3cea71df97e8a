"""Judge an answer on the functions that the user wrote, kinks and all."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from .._batch._batch import Batch, Point, Structure
from .._linalg._loop import finished
from .._linalg._ops import dot, largest
from ._poles import is_behind_pole
from ._residual import Survey, dual_failure, primal_failure

#: The written functions may differ from the lifted ones by this share of their terms,
_GAP = 1e-6
#: or by this multiple of the tolerance.
_TOLERANCES = 10
#: A written row has the errors of all the rows that it was lifted into, which count as this many.
#: Their units may be far from its own, so they excuse no more than the second share of its terms.
_PIECES, _INHERITED = 10, 1e-4
#: A move of this share of each entry crosses any kink that the answer is on. The error there must
#: stay under the second number, or that multiple of the tolerance.
_NUDGE, _JUMP = 1e-10, 1e-5
#: An entry under this share of the largest may be beside a pole, and at the second is clear of it.
_BESIDE, _CLEAR = 1e-5, 1e-3
#: A slope there of this share of its terms is more than rounding error.
_FAINT = 1e-8
#: Tangent planes are tested at these multiples of the answer, plus a fixed, irregular vector whose
#: size is a multiple of the answer's, or a number, since the answer may be zero.
_ELSEWHERE = ((0, 0, 0), (-1, 0, 0), (2, 0, 0), (1, 1, 0), (1, -1, 0), (1, 0, 1), (1, 0, -1))


class Scales(NamedTuple):
    """What an engine has measured at a point."""

    #: The backward error.
    error: Tensor
    #: The sum of the sizes of the terms in each variable's condition, and in each row's.
    columns: Tensor
    rows: Tensor
    #: What an error in each entry of v is compared with, and a typical force times length.
    lengths: Tensor
    energy: Tensor


def scales_of(survey: Survey) -> Scales:
    lengths, energy = survey.magnitudes.lengths, survey.equilibration.energy
    return Scales(survey.error, survey.column_terms, survey.row_terms, lengths, energy)


def holds_as_written(
    batch: Batch,
    v: Tensor,
    w: Tensor,
    point: Callable[[], Point],
    scales: Scales,
    tol: float,
    early_exit: bool,
) -> tuple[Tensor, Tensor]:
    """Whether a saddle point of what was solved is one of what was written.

    Also whether a kink has a weight or a multiplier that is negative. `point` evaluates v and w.
    """
    extension = batch.structure.form.extension
    allowed = allowed_gap(tol)
    measured = scales.columns, scales.rows, scales.lengths, scales.error
    is_exact, ok, excess, noise, wrong_sign = batch.data.map(
        "gaps", partial(gaps, batch.structure), v, w, *measured, torch.full_like(v[:, :1], allowed)
    )
    if extension.m and not finished(is_exact, early_exit):  # The added rows have no excess.
        rest = w, point().first.grad_w + excess, scales.rows, scales.energy
        ok = ok & (dual_failure(batch, *rest, extension.m) <= scales.error + allowed)
    if extension.kinks("kept") or not batch.structure.form.transparent:
        ok = ok & _is_off_kinks(batch, point(), scales, max(_JUMP, _TOLERANCES * tol))
    if not batch.structure.convex:  # The rest looks for signs that the promise is broken.
        return ok, wrong_sign
    if batch.structure.form.smooth.poles:
        ok = ok & _is_off_poles(batch, point(), scales) & _rises_from_poles(batch, point(), scales)
    if any(role != "g" for role, _ in extension.kinks("lone")):
        ok = ok & _is_above_tangent(batch, point(), scales, noise)
    return ok, wrong_sign


def allowed_gap(tol: float) -> float:
    return max(_GAP, _TOLERANCES * tol)


def has_only_gaps(structure: Structure) -> bool:
    """Whether an answer holds as written once the first result of `gaps` is true."""
    return structure.form.is_smooth and not structure.form.extension.kinks("lone")


def gaps(
    structure: Structure, data: Sequence[Tensor], v: Tensor, w: Tensor, *measured: Tensor
) -> tuple[Tensor, ...]:
    """Compare one sample's written functions with those that were solved.

    Returns whether all agree; whether the costs do; what the rows have in excess; the gap that the
    cost may have; and whether a kink has a weight or a multiplier that is negative.
    """
    (columns, own, lengths, error, allowed), extension = measured, structure.form.extension
    cost, rows, wrong, suspect = extension.gaps(data, v, w)
    noise, terms = allowed * (dot(columns, lengths) + dot(own, w.abs())), own
    if len(w) > extension.m:
        terms = terms.maximum(largest(terms[extension.m :]))
    inherited = (_PIECES * error * terms).minimum(_INHERITED * own)
    excess, ok = rows - rows.clamp(-inherited, inherited), ~wrong & (cost <= noise)
    # A row's error grows by no more than its excess, and not at all if that slackens an idle row.
    is_harmless, entries = excess.abs() <= allowed * own, structure.declared.entries
    if entries is not None and not any(entry.spectral for entry in entries):
        is_harmless = is_harmless | ((w == 0) & (excess < 0))
    negative = ((w < 0) & (rows.abs() > allowed * own)).any()
    return ok & ~(~is_harmless).any(), ok, excess, noise, suspect | negative


def irregular(x: Tensor) -> Tensor:
    """Entries between 1 and 2 in size, of which no simple sum is zero."""
    waves = torch.arange(1, x.shape[1] + 1, dtype=x.dtype, device=x.device).square().sin()
    return waves + waves.sign()


def elsewhere(batch: Batch, v: Tensor) -> Iterator[Tensor]:
    """Points of the set at which to test a tangent plane at `v`."""
    size = largest(v.abs())
    for kept, relative, absolute in _ELSEWHERE:
        yield batch.primal.project(kept * v + (relative * size + absolute) * irregular(v))


def _is_off_kinks(batch: Batch, point: Point, scales: Scales, allowed: float) -> Tensor:
    """Autograd knows one slope at a kink. That proves nothing, and gives a wrong gradient."""
    v, w, _ = point
    nudge = max(_NUDGE, batch.eps)
    dv = nudge * irregular(v) * torch.where(v == 0, scales.lengths, v.abs())
    dw = nudge * irregular(w) * torch.where(w == 0, largest(w.abs()), w.abs())
    ok = torch.ones_like(scales.error, dtype=torch.bool)
    for sign in (1, -1):
        near_w = batch.dual.project(w + sign * dw) if batch.structure.has_g else w
        first = batch.first_order(batch.primal.project(v + sign * dv), near_w)
        error = primal_failure(batch, v, first.grad_v, scales.lengths, scales.columns)
        error = error.maximum(dual_failure(batch, w, first.grad_w, scales.rows, scales.energy))
        ok = ok & ~(error > scales.error + allowed)
    return ok


def _is_off_poles(batch: Batch, point: Point, scales: Scales) -> Tensor:
    """Just behind its pole, 1 / z is as low as any row asks, and z >= 0 holds within `tol`.

    Where z is rounding error, it is on neither side.
    """
    v, w, first = point
    ok, move = torch.ones_like(first.finite), irregular(v) * largest(scales.lengths)
    for nudge in (_NUDGE, -_NUDGE):
        near = batch.primal.project(v + nudge * irregular(v) * v)
        stays = batch.positive(batch.first_order(near, w)) == batch.positive(first)
        ok = ok & stays.all(-1, True) & ~is_behind_pole(batch, near, w, move)
    return ok


def _rises_from_poles(batch: Batch, point: Point, scales: Scales) -> Tensor:
    """Beside a pole, huge terms cancel and leave a gradient that is rounding error.

    A convex function's slope cannot fall on the way out to where the gradient has digits again.
    """
    v, w, first = point
    size = largest(v.abs())
    outwards = v.sign() * _CLEAR * size * (v.abs() < _BESIDE * size)
    other = batch.primal.project(v + outwards)
    there, move = batch.first_order(other, w), other - v
    # Within a set, no slope out of a solution is negative.
    rise = dot(there.grad_v if batch.primal.is_set else there.grad_v - first.grad_v, move)
    forces = there.grad_f.abs() + there.pull.abs() + scales.energy.fmin(there.value.abs()) / size
    noise = (max(_FAINT, _TOLERANCES * batch.eps) + _TOLERANCES * scales.error) * dot(
        scales.columns.fmin(forces), move.abs()
    )
    return ~((rise < -noise) & there.follows(first) & (outwards != 0).any(-1, True))


def _is_above_tangent(batch: Batch, point: Point, scales: Scales, noise: Tensor) -> Tensor:
    """A Lagrangian that dips under its tangent plane is not convex, and the answer may be local.

    A game has no one value to go by, but there no slope may fall along the way.
    """
    (v, w, first), ok = point, torch.ones_like(noise, dtype=torch.bool)
    for other in elsewhere(batch, v):
        there = batch.first_order(other, w)
        rise = there.value - first.value + dot(w, there.phi - first.phi)
        if batch.structure.declared.is_game:
            rise = dot(there.grad_v, other - v)
        ok = ok & ~((rise < dot(first.grad_v, other - v) - noise) & there.follows(first))
    return ok
