"""A CVXPY problem as a layer, called as in cvxpylayers."""

from collections.abc import Mapping, Sequence
from typing import Any

import cvxpy as cp
from torch import Tensor, nn

from .._layer import GPDCMLayer
from .._solution import Solution
from ._solver_args import SolverArgs
from ._translate import translate
from ._vet import batch_of, vet_problem

#: The buffers that a checkpoint has if it was saved with the layer of cvxpylayers.
_THEIR_BUFFERS = ("P", "q", "A")


class CvxpyLayer(nn.Module):
    """The solution of a CVXPY problem, as a differentiable function of its parameters.

    The problem's expressions are translated to torch, and solved by a `GPDCMLayer`, which is the
    attribute `layer`. CVXPY must prove the problem convex, but it need not follow the DPP rules.

    Args:
        problem: What to solve.
        parameters: All of its parameters, in the order in which a call gives their values.
        variables: What a call returns: variables, or a constraint's `dual_variables`.
        solver: Has no effect.
        gp: Whether it is a geometric program, to be solved in logarithms.
        verbose: Whether to print each step.
        canon_backend: Has no effect.
        solver_args: A solver's tolerance and count of steps are honoured, and the rest ignored.
        **options: Those of `GPDCMLayer`. `on_failure` is `"raise"` unless it is given.

    Example:
        >>> x, target = cp.Variable(2), cp.Parameter(2)
        >>> problem = cp.Problem(cp.Minimize(cp.sum_squares(x - target)), [cp.norm(x) <= 1])
        >>> CvxpyLayer(problem, [target], [x])(torch.tensor([3.0, 4.0]))
        (tensor([0.6000, 0.8000]),)
    """

    def __init__(
        self,
        problem: cp.Problem,
        parameters: Sequence[cp.Parameter],
        variables: Sequence[cp.Variable],
        solver: object = None,
        gp: bool = False,
        verbose: bool = False,
        canon_backend: str | None = None,
        solver_args: Mapping[str, Any] | None = None,
        **options: Any,
    ) -> None:
        super().__init__()
        vet_problem(problem, parameters, variables, gp)
        self._shapes = [(x.name(), x.shape) for x in parameters]
        translated, self._feeds, self._results = translate(problem, parameters, variables, gp)
        self._reads_multipliers = any(x.reads_multipliers for x in self._results)
        self.layer = GPDCMLayer(translated, verbose=verbose, **{"on_failure": "raise", **options})
        self._solver_args, self._last = SolverArgs(), list[Solution]()
        for name, value in self._solver_args.options(solver_args or {}, self.layer).items():
            if name not in options:
                setattr(self.layer, name, value)

    def forward(
        self,
        *params: Tensor,
        solver_args: Mapping[str, Any] | None = None,
        warm_start: bool = False,
    ) -> tuple[Tensor, ...]:
        """Return the value of each of `variables`.

        Args:
            params: One tensor for each parameter, with its shape, or with one batch dimension more.
            solver_args: For this call alone.
            warm_start: Whether to start from the last call that asked for this too, if its batch
                had the same size.
        """
        batch = batch_of(params, self._shapes)
        inputs = [feed(params) for feed in self._feeds]
        if not solver_args:
            return self._solve(inputs, batch, warm_start)
        with self._solver_args.applied(solver_args, self.layer):
            return self._solve(inputs, batch, warm_start)

    def _solve(
        self, inputs: Sequence[Tensor], batch: tuple[int, ...], warm_start: bool
    ) -> tuple[Tensor, ...]:
        if not (warm_start or self._reads_multipliers):
            found = self.layer(*inputs)
            values = found if isinstance(found, tuple) else (found,)
            return tuple([result(values, {}, batch) for result in self._results])
        start = next((x for x in self._last if warm_start and x.status.shape == batch), None)
        solution = self.layer.solve(*inputs, start=start)
        if warm_start:
            self._last = [solution.detach()]
        assert solution.variables is not None and solution.multipliers is not None
        values = tuple(solution.variables.values())
        return tuple([result(values, solution.multipliers, batch) for result in self._results])

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *args: Any) -> None:  # type: ignore[override]
        for name in _THEIR_BUFFERS:
            state.pop(prefix + name, None)
        super()._load_from_state_dict(state, prefix, *args)
