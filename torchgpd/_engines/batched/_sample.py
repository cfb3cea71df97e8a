"""All that the steps know of a batch.

The unknowns u = (v, w) solve the monotone inclusion `0 in F(u) + dh(u)`, where F is
`(grad_v L, -grad_w L)` and h is the sum of the terms. The names are those of `kernels/_sample`.
"""

import copy
from functools import cached_property
from typing import Annotated, Any, NamedTuple, get_type_hints

import torch
from torch import Tensor

from ..._batch._batch import Batch
from ..._linalg._loop import choose, select
from ..._linalg._ops import snap
from ..._options import Options
from ..._settings import GRID
from .._base import ACCURACY
from ._dense import Dense, Partition
from ._matrix import Entries, Matrix
from ._sparse import Sparse
from ._terms import Terms

#: These start as False, or as zeros.
Mask = Annotated[Tensor, "mask"]
Scalar = Annotated[Tensor, "scalar"]
Unknowns = Annotated[Tensor, "unknowns"]
#: One tensor for each of the terms' `cones`.
Cones = tuple[Tensor, ...]


class Evaluation(NamedTuple):
    #: The result of `Smooth.joined_first_order`, and F from it.
    first: Tensor
    F: Tensor
    entries: Entries


class Scales(NamedTuple):
    """What `measure` finds at u."""

    #: The sum of the sizes of the terms in each condition, what an error in each unknown is
    #: compared with, and how large each might fairly be.
    terms: Tensor
    scale: Tensor
    span: Tensor
    #: What counts as a curvature of 1, and the same before each block was given its largest.
    metric: Tensor
    unpooled: Tensor
    #: The root of the metric, and its inverse as a column.
    root: Tensor
    inverse: Tensor
    #: The curvature of each variable, or 0 if only rows act on it.
    curved: Tensor
    #: A typical gradient times length, the size of v, and the sum of the terms of the cost.
    energy: Tensor
    v_norm: Tensor
    objective_scale: Tensor
    #: The backward error, and the error of the cost that it may stand for.
    error: Tensor
    duality: Tensor
    #: The proximal gradient step from which that error comes.
    point: Tensor


class State:
    """What each sample keeps from step to step."""

    #: Whether the solve has ended, and whether no step can be proposed until the phase changes.
    done: Mask
    halted: Mask
    #: Whether `trial` is on the line of a step, the start of a path, or a point to go back to.
    searching: Mask
    entering: Mask
    jumping: Mask
    #: Whether u is the start of a path that has no multipliers yet, and the share of the way there.
    entered: Mask
    entry_share: Scalar
    #: Whether u has changed since it was measured, and how many steps have led there.
    unmeasured: Mask
    recent: Scalar
    #: The steps that were judged, and the moves since the last that were no steps.
    steps: Scalar
    detours: Scalar
    #: How many iterations of this step have gone unjudged, and the steps to report.
    inner: Scalar
    count: Scalar

    u: Unknowns
    trial: Unknowns
    at_u: Evaluation
    scales: Scales
    #: The step, the change of F that the model expects of it, and the last step that was taken.
    du: Unknowns
    dF: Unknowns
    ray: Unknowns
    #: The start, which with `ray` may prove that there is no solution.
    origin: Unknowns

    #: From the start: the likely size of v, a size that counts as none, a typical gradient in v,
    #: the most that curvature may count for, and whether rounding may have hidden a slope.
    length: Scalar
    zero: Scalar
    typical_gradient: Scalar
    ceiling: Scalar
    began_far: Mask
    #: Whether a trial has been rejected.
    bent: Mask

    answer: Unknowns
    #: Its residual and its backward error, and the least lenient residual so far.
    residual: Scalar
    answer_error: Scalar
    best: Scalar
    #: Whether this path has had one that would do.
    would_do: Mask
    #: A `Diagnosis`, and whether a ray of v or of w has been proven.
    diagnosis: Scalar
    falls: Mask
    climbs: Mask
    #: The step, and the bulk of u, at which to look next for such a ray.
    next_check: Scalar
    alarm: Scalar
    #: The least backward error times the size of v before a step that made v much larger, or 0.
    outwards: Scalar
    #: For how many steps the error has stalled, the least error has stood, and the path been idle.
    stalled: Scalar
    stalls: Scalar
    idle: Scalar
    least: Scalar
    least_gap: Scalar
    #: Whether Newton steps are sure to find the answer.
    sharp: Mask

    #: Of the search: the longest lengths of the primal and the dual unknowns, the share of them
    #: that is tried, and the least share that is worth trying.
    longest: Scalar
    dual_fraction: Scalar
    shortened: Scalar
    shortest: Scalar
    #: The longest share that has met no change of curvature, the shortest that has failed, and
    #: that too if it was for a bend.
    within: Scalar
    beyond: Scalar
    bend: Scalar
    search_failed: Mask
    #: The regularisation of v that the search asks for, the least that it may be in any step, and
    #: the least after a search has failed.
    damping: Scalar
    least_damping: Scalar
    damping_floor: Scalar
    #: The factor on the regularisation of the next factors, and whether the last were concave.
    rise: Scalar
    concave: Mask

    #: Of a Newton step: whether its model is being solved, the point and the subgradient so far.
    solving: Mask
    point: Unknowns
    subgradient: Unknowns
    #: Its first and its least squared residual, the active sets tried, and those of no help.
    first_residual: Scalar
    least_residual: Scalar
    active_sets: Scalar
    changes: Scalar
    #: How many of those it may have, the share of the first residual that it aims at, the rounding
    #: error of each term in that, and the least share of the step that is worth trying.
    patience: Scalar
    forcing: Scalar
    noise: Unknowns
    shortest_newton: Scalar
    #: With no path, the subgradient of the last step that was taken.
    last_subgradient: Unknowns
    #: The share of the last right side that curvature could not balance.
    unmet: Scalar
    #: What has been added to F so that rows which disagree by rounding agree, and whether anything.
    shift: Unknowns
    shifted: Mask

    #: Whether the steps follow a path; whether Newton steps may fall back on it where they stand;
    #: whether it can do no better; and how many were started.
    on_path: Mask
    resumable: Mask
    ended: Mask
    paths: Scalar
    #: The last point of the path.
    centre: Unknowns
    S: Cones
    Z: Cones
    dS: Cones
    dZ: Cones
    #: mu, or 0 where there is no path; the mean gap; and the gap at which to try Newton steps.
    barrier: Scalar
    gap: Scalar
    handover: Scalar
    #: Whether the step is the first of its path, whether it is free to change mu, and its aim.
    is_first: Mask
    is_free: Mask
    target: Scalar
    #: Of the homogeneous model.
    kappa: Scalar
    d_kappa: Scalar
    tau_is_free: Mask
    #: The gap that the step expects, and one that would do if the error were not rough.
    next_gap: Scalar
    closed_gap: Scalar
    #: What the last model left out of F, times the step, summed without signs.
    decrement: Scalar

    #: The filter: its pairs, the units of its two measures, and those measures at u.
    thetas: Tensor
    phis: Tensor
    row_scale: Unknowns
    unit: Scalar
    violation: Scalar
    merit: Scalar
    slope: Scalar
    trial_violation: Scalar
    #: `energy` at the start of the path.
    first_energy: Scalar
    #: Without convexity: the most that free steps may leave mu at, the correction of the inertia to
    #: try next, the last that was not zero, and whether the step leaves a saddle.
    barrier_limit: Scalar
    next_correction: Scalar
    correction: Scalar
    perturbed: Mask
    #: In restoration, the weight of the squared violation, and else 0. The violation that it must
    #: improve on, and whether it has.
    penalty: Scalar
    restoring_from: Scalar
    restored: Mask


#: What a sample weighs in a step besides its matrices, for each unknown.
_VECTORS = 10
_HINTS = get_type_hints(State, include_extras=True)


class Samples(State):
    def __init__(self, batch: Batch, options: Options) -> None:
        structure, smooth = batch.structure, batch.structure.form.smooth
        self.batch, self.options, self.n, self.m = batch, options, structure.n, structure.m
        self.tol, self.accuracy = options.tolerance(structure.dtype), ACCURACY[structure.dtype]
        self.eps, self.convex, self.game = batch.eps, structure.convex, smooth.signs is not None
        #: Whether K is the same at every point. A line search is needed without convexity anyway.
        self.quadratic = self.convex and batch.is_linearization_constant()
        self.early_exit, self.unrolled = options.early_exit, options.backward == "unroll"
        #: Whether each step is one factorisation, and all else is done once in a round of them.
        self.in_rounds = self.unrolled or not self.early_exit
        self.filters = not self.quadratic and not (self.convex and self.in_rounds)
        #: Whether the primal and the dual unknowns of a monotone step have lengths of their own.
        self.moves_apart = self.filters and not (self.game or structure.has_g)
        #: Whether the rows are ever shifted.
        self.reconciles = self.m > 0 and (not self.in_rounds or self.has_equalities)
        #: K and its entries, without a graph and with one.
        self._matrices: dict[bool, tuple[Entries, Matrix]] = {}

    @property
    def has_equalities(self) -> bool:
        runs = self.h.runs[len(self.batch.structure.primal) :]
        return any(length and is_free for _, length, is_free in runs)

    def clear(self) -> None:
        scalar = self.batch.data.like[..., None]
        zeros = {
            "mask": scalar > 0,
            "scalar": scalar,
            "unknowns": scalar.expand(-1, 1, self.h.size),
        }
        for name, hint in _HINTS.items():
            kinds = getattr(hint, "__metadata__", None)
            setattr(self, name, zeros[kinds[0]] if kinds else ())

    @cached_property
    def h(self) -> Terms:
        return Terms(self.batch)

    @cached_property
    def has_path(self) -> bool:
        return self.h.has_barrier and (bool(self.h.cones) or not self.convex)

    @cached_property
    def polyhedral(self) -> bool:
        """Whether every set has flat faces."""
        return self.convex and self.h.has_barrier and not any(x.is_pooled for x in self.h.blocks)

    @property
    def entries(self) -> int:
        """About how many numbers a step handles for one sample."""
        return sum(x[0].numel() for x in self.at_u.entries) + _VECTORS * self.h.size

    @cached_property
    def degree(self) -> Tensor:
        return self.batch.data.like[..., None] + sum(x.degree for x in self.h.cones)

    @cached_property
    def divisor(self) -> Tensor:
        """Of the gaps' sum, for their mean."""
        return self.degree.clamp(min=1)

    @cached_property
    def pairs(self) -> Tensor:
        """How many gaps the homogeneous model has."""
        return self.degree + 1

    @cached_property
    def one(self) -> Tensor:
        return self.batch.data.like[..., None] + 1

    @cached_property
    def is_v(self) -> Tensor:
        return torch.arange(self.h.size, device=self.u.device).view(1, 1, -1) < self.n

    @cached_property
    def _partition(self) -> Partition:
        return Partition(self.h, self.n, self.at_u.entries.G.ndim == 3)

    @property
    def F(self) -> Tensor:
        return self.at_u.F

    @property
    def K(self) -> Matrix:
        entries, sparse = self.at_u.entries, self.batch.structure.form.sparse
        mode = torch.is_grad_enabled()
        if mode not in self._matrices or self._matrices[mode][0] is not entries:
            K = (
                Dense(entries, self.h, self._partition)
                if sparse is None
                else Sparse(entries, self.h, sparse.layout)
            )
            self._matrices[mode] = entries, K
        return self._matrices[mode][1]

    def apart(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The entries of v and of w."""
        v, w = x.split_with_sizes((self.n, self.m), -1)
        return v, w

    def set(self, mask: Tensor, **values: Any) -> None:
        """Assign fields in the samples that `mask` picks."""
        for name, new in values.items():
            old = getattr(self, name)
            is_number = isinstance(new, (int, float))
            setattr(self, name, old.masked_fill(mask, new) if is_number else choose(mask, new, old))

    def any(self, mask: Tensor) -> bool:
        """Whether work on those samples must be done. Only `early_exit` may ask the device."""
        return not self.early_exit or bool(mask.any())

    def choice(self, x: Tensor, per_octave: int = GRID) -> Tensor:
        """A number that a rule has chosen. On a grid, it has no part in an unrolled derivative."""
        if not self.unrolled:
            return x
        x = x.detach().nan_to_num(0, 0, 0)
        return snap(x.abs(), per_octave).copysign(x)

    @property
    def state(self) -> tuple:
        return tuple(getattr(self, name) for name in _HINTS)

    def having(self, state: tuple) -> "Samples":
        """The same problem, with another state."""
        other = copy.copy(self)
        vars(other).update(zip(_HINTS, state))
        return other

    def anew(self, state: tuple) -> "Samples":
        """Likewise, inside a loop of a graph. What is kept belongs to the graph that made it."""
        data = self.batch.data
        batch = Batch.of(self.batch.structure, data.tensors, data.batched, state[0].shape[0])
        return Samples(batch, self.options).having(state)

    def select(self, index: Tensor) -> "Samples":
        other = Samples(self.batch.select(index), self.options)
        return other.having(select(self.state, index))
