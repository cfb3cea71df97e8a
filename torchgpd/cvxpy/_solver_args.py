"""Read the settings of CVXPY's solvers as options of the layer."""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from .._engines._choice import ENOUGH_ITERATIONS
from .._layer import GPDCMLayer

#: As SCS, OSQP, ECOS, Clarabel and Moreau spell them.
_TOLERANCES = {
    *("eps", "eps_abs", "eps_rel", "tol", "abstol", "reltol", "feastol"),
    *("tol_feas", "tol_gap_abs", "tol_gap_rel"),
}
_COUNTS = {"max_iter", "max_iters"}
#: A residual under this is rounding error, which other solvers pass over in silence.
_FINEST = 1e-10


class SolverArgs:
    """It warns once of those that it ignores."""

    def __init__(self) -> None:
        self._has_warned = False

    def options(self, given: Mapping[str, Any], layer: GPDCMLayer) -> dict[str, Any]:
        flat = dict(_flattened(given))
        if (ignored := sorted(flat.keys() - _TOLERANCES - _COUNTS)) and not self._has_warned:
            self._has_warned = True
            warnings.warn(
                f"CvxpyLayer ignores the solver_args {ignored}. It honours a tolerance, such as "
                "eps, and a count of steps, such as max_iters.",
                stacklevel=3,
            )
        found: dict[str, Any] = {}
        if tolerances := [float(flat[name]) for name in flat.keys() & _TOLERANCES]:
            found["tol"] = max(min(filter(None, tolerances), default=0), _FINEST)
        if counts := [int(flat[name]) for name in flat.keys() & _COUNTS]:
            # A count that was meant for SCS must not lead "auto" to the matrix-free method.
            limits = [ENOUGH_ITERATIONS - 1] if layer.method == "auto" else []
            found["iterations"] = min(counts + limits)
        return found

    @contextmanager
    def applied(self, given: Mapping[str, Any], layer: GPDCMLayer) -> Iterator[None]:
        options = self.options(given, layer)
        before = {name: getattr(layer, name) for name in options}
        vars(layer).update(options)
        try:
            yield
        finally:
            vars(layer).update(before)


def _flattened(given: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    """Moreau keeps its tolerances in a dict of their own."""
    for name, value in given.items():
        yield from _flattened(value) if isinstance(value, Mapping) else [(name, value)]
