"""A fixed count of Newton steps as a loop that an exported graph holds, with its body once."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._batch._batch import Batch, Point
from ..._certificate._residual import Survey
from ..._linalg._loop import choose, repeat_in_graph
from ..._solution import Status
from .._base import Outcome, has_failed, status_of
from ._divergence import Origin, is_proven
from ._method import LATE
from .newton._curvature import Curvature
from .newton._state import State


class _Carried(NamedTuple):
    state: State
    #: Without its matrices.
    survey: Survey
    before: Point
    outcome: Outcome
    done: Tensor


def rolled_steps(
    method: Curvature, batch: Batch, state: State, survey: Survey, origin: Origin, outcome: Outcome
) -> Outcome:
    """What the driver's own loop gives without `early_exit`."""
    options, data = method.options, batch.data
    tol = options.tolerance(batch.structure.dtype)

    def step(k: Tensor, carried: _Carried) -> _Carried:
        state, survey, _, outcome, done = carried
        # What a batch keeps belongs to the graph in which it was made.
        own = Batch.of(batch.structure, data.tensors, data.batched, done.shape[0])
        survey = survey._replace(matrices=own.matrices(state.point.v, state.point.w))
        state, survey = method.adapt(own, state, survey, done, k)
        new = method.step(own, state, survey, done, k)
        found = method.survey(own, new.point, survey.equilibration)
        residual = method.residual(own, new, state.point, found, 1.0, k + 1 >= LATE)
        status = status_of(residual, tol)
        latest = Outcome(*new.point[:2], status, residual, (k + 1).expand_as(status))
        outcome = choose(done, outcome, latest)
        ended = has_failed(status) if options.tol == 0 else status != Status.MAX_ITERATIONS
        return _Carried(new, found._replace(matrices=None), state.point, outcome, done | ended)

    done = has_failed(outcome.status)
    first = _Carried(state, survey._replace(matrices=None), state.point, outcome, done)
    state, survey, before, outcome, _ = repeat_in_graph(step, first, options.iterations, done)
    proven = is_proven(batch, origin, before, state.point, survey, False)
    diverging = proven & (outcome.status == Status.MAX_ITERATIONS)
    return outcome._replace(status=torch.where(diverging, Status.DIVERGING, outcome.status))
