"""The moves between a path and Newton steps, whichever method follows the path."""

import math

from ._interior import interior_subgradient
from ._jit import Reals, clear, copy, kernel
from ._prox import prox
from ._sample import KNOWN, NEWTON, Sample


@kernel
def leave_path(s: Sample) -> None:
    """Begin a run of Newton steps, and keep u as the `centre` to come back to."""
    s.phase, s.least, s.stalls = NEWTON, math.inf, 0
    copy(s.u, s.centre)
    interior_subgradient(s)


@kernel
def return_to_centre(s: Sample) -> None:
    for i in range(s.size):
        s.trial[i], s.du[i] = s.centre[i], s.centre[i] - s.u[i]
    s.waiting, s.move = KNOWN, math.inf


@kernel
def drop_multipliers(s: Sample, u: Reals) -> None:
    """Go to the v of `u`, with the least multipliers. A new path then starts there."""
    for i in range(s.size):
        s.argument[i] = u[i] if i < s.n else 0.0
    prox(s, s.pooled)
    copy(s.point, s.trial)
    s.waiting, s.phase, s.stalls = KNOWN, NEWTON, math.inf


@kernel
def stay(s: Sample) -> None:
    """Where nothing freezes, a converged sample takes a step of zero."""
    clear(s.du)
    clear(s.dF)
    copy(s.u, s.trial)
