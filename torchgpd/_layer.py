"""The layer."""

import weakref
from collections.abc import Sequence
from typing import Any, Literal

import torch
from torch import Tensor, nn

from ._batch._bind import Start, home_device
from ._batch._named_start import NamedStart, paired
from ._call._export import vet_export
from ._call._present import Solved, flat_variables, present, unpacked
from ._call._relax import relax
from ._call._route import routed
from ._call._solve import solve
from ._devices import CPU
from ._engines._choice import choose
from ._engines._plan import Plan
from ._graph._arguments import StandIns
from ._graph._capture import refuse_nesting
from ._modes import full_precision, is_autocasting
from ._options import OPTIONS, Options, checked_options
from ._problem import SaddleProblem
from ._solution import Solution
from ._torch import constant_result, in_any_autocast, in_dynamo


class GPDCMLayer(nn.Module):
    r"""The saddle point of a `SaddleProblem`, as a differentiable function of its data.

    Solves :math:`\min_{v \in V} \max_{w \in W} f(v) + \langle w, \phi(v) \rangle - g(w)` by GPD-CM
    (Wang and Gong, 2025). Every option is also an attribute, and may be changed between calls.

    Args:
        problem: What to solve.
        iterations: The count of predict/correct steps. Never exceeded.
        method: `"curvature"` (Newton steps on dense matrices), `"sparse"` (the same on sparse
            ones), `"matrix_free"`, or `"auto"`, which picks among them by their estimated cost.
            `"paper"` is Algorithm 1; `"arrow_hurwicz"` and `"pdhgm"` are its baselines.
        alpha: The paper's extrapolation, from 0 to 1.
        sigma: The paper's margin on the dual step, between 0 and 1.
        mu: Divides the primal metric, so a larger `mu` takes longer primal steps.
        tol: A sample whose residual is within `tol` is frozen. `None` means 1e-8 in float64 and
            1e-5 in float32. With 0 no sample is frozen, and the status is judged at the default.
        early_exit: Whether to skip work for frozen samples. If false, the operations are the same
            for any data, each Newton or interior step is one factorisation, and with
            `on_failure="ignore"` no value is read back to the host.
        backward: `"implicit"` differentiates the saddle point, `"unroll"` the steps taken.
        on_failure: `"warn"`, `"raise"` or `"ignore"`, for samples that do not converge.
        memory_limit: The bytes that a call may use, apart from its inputs and results. A batch is
            solved and differentiated in parts that fit. If one sample does not, `"auto"` turns
            matrix-free and any other method is refused.
        inner_iterations: Has no effect.
        infeasible: For a sample with no feasible point, `"placeholder"` reports a failure.
            `"relax"` solves the nearest feasible problem, with `Status.RELAXED` and gradients.
        engine: `"compiled"` takes the steps in machine code on the host, and `"torch"` as batched
            torch operations. `"auto"` takes the one that is estimated to be faster, wherever the
            tensors are. Results and gradients are on the inputs' device.
        verbose: Whether to print the problem's sizes, and then a row as each step ends.

    Shape:
        - Each input: `(*batch, *shape)`. Batch dimensions broadcast, and may be absent.
        - Output: `(*batch, n)`.

    Example:
        >>> problem = SaddleProblem(
        ...     lambda v: v.square().sum(0, keepdim=True) - 1,
        ...     n=2,
        ...     f=lambda v, x: (v - x).square().sum(),
        ...     inputs={"x": (2,)},
        ... )
        >>> GPDCMLayer(problem)(torch.tensor([3.0, 4.0]))
        tensor([0.6000, 0.8000])
    """

    # A layer that was pickled before an option existed finds its default here.
    inner_iterations: int | None = None
    infeasible: Literal["placeholder", "relax"] = "placeholder"
    engine: Literal["auto", "compiled", "torch"] = "auto"
    verbose: bool = False

    def __init__(
        self,
        problem: SaddleProblem,
        iterations: int = 100,
        *,
        method: Literal[
            "auto", "curvature", "sparse", "matrix_free", "paper", "arrow_hurwicz", "pdhgm"
        ] = "auto",
        alpha: float = 0.5,
        sigma: float = 0.95,
        mu: float = 1.0,
        tol: float | None = None,
        early_exit: bool = True,
        backward: Literal["implicit", "unroll"] = "implicit",
        on_failure: Literal["warn", "raise", "ignore"] = "warn",
        memory_limit: float = 4e9,
        inner_iterations: int | None = None,
        infeasible: Literal["placeholder", "relax"] = "placeholder",
        engine: Literal["auto", "compiled", "torch"] = "auto",
        verbose: bool = False,
    ) -> None:
        super().__init__()
        if not isinstance(problem, SaddleProblem):
            raise TypeError(f"problem must be a SaddleProblem, got {type(problem).__name__}")
        self.problem = problem
        self.iterations = iterations
        self.method = method
        self.alpha = alpha
        self.sigma = sigma
        self.mu = mu
        self.tol = tol
        self.early_exit = early_exit
        self.backward = backward
        self.on_failure = on_failure
        self.memory_limit = memory_limit
        self.inner_iterations = inner_iterations
        self.infeasible = infeasible
        self.engine = engine
        self.verbose = verbose
        self._options()

    def forward(
        self,
        /,
        *inputs: Tensor,
        start: Start | NamedStart | None = None,
        _history: bool | None = None,
        **named_inputs: Tensor,
    ) -> Any:
        """Return `v`, or a problem's named variables: a tensor for one, a tuple for several.

        Positional inputs follow the order of the problem's `inputs`.
        """
        if _history is not None:  # The call comes from `solve`, by way of the module's hooks.
            return self._solve(inputs, named_inputs, start, _history)
        start = paired(self.problem, start)
        if not in_dynamo():
            return self._variables(inputs, named_inputs, start)
        from ._call._dynamo import traced_solve, untraced

        if torch.compiler.is_dynamo_compiling():
            traced = traced_solve(self, inputs, named_inputs, start, False)
            if traced is not None:
                return traced
        return untraced(self._variables, inputs, named_inputs, start)

    def solve(
        self,
        /,
        *inputs: Tensor,
        start: Start | NamedStart | None = None,
        history: bool = False,
        **named_inputs: Tensor,
    ) -> Solution:
        """Return `v`, `w` and how the solve went. Forward hooks run, and see this result.

        Args:
            start: A `Solution`, a dict of some variables by name, or a pair `(v0, w0)` of which
                either may be `None`. It broadcasts like an input. The default is the point of
                V x W nearest to zero.
            history: Whether to keep the iterates and residuals of every step.
        """
        if type(self).forward is GPDCMLayer.forward:  # A subclass's own may be the caller.
            return self(*inputs, start=start, _history=bool(history), **named_inputs)
        return self._solve(inputs, named_inputs, start, history)

    def _solve(
        self,
        inputs: Sequence[Tensor],
        named_inputs: dict[str, Tensor],
        start: Start | NamedStart | None,
        history: bool,
    ) -> Solution:
        start = paired(self.problem, start)
        if not in_dynamo():
            return self._solution(inputs, named_inputs, start, history)
        from ._call._dynamo import traced_solve, untraced

        if torch.compiler.is_dynamo_compiling() and not history:
            solution = traced_solve(self, inputs, named_inputs, start, True)
            if solution is not None:
                return solution
        return untraced(self._solution, inputs, named_inputs, start, history)

    @constant_result
    def _register(self) -> tuple:
        """Dynamo runs this while it traces. It is a method, so that it gets the real layer."""
        from ._call._dynamo import register

        return register(self)

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value!r}" for name, value in vars(self._options()).items())

    def _options(self) -> Options:
        return checked_options(*[getattr(self, name) for name in OPTIONS])

    def _solution(
        self, inputs: Sequence[Tensor], named: dict[str, Tensor], start: Start | None, history: bool
    ) -> Solution:
        return present(self.problem, self._run(self.problem, inputs, named, start, history))

    def _variables(
        self, inputs: Sequence[Tensor], named: dict[str, Tensor], start: Start | None
    ) -> Any:
        problem = self.problem
        return unpacked(problem, flat_variables(self._run(problem, inputs, named, start, False)))

    def _run(
        self,
        problem: SaddleProblem,
        inputs: Sequence[Tensor],
        named: dict[str, Tensor],
        start: Start | None,
        history: bool,
        stand_ins: StandIns = (),
    ) -> Solved:
        """`stand_ins` are the graphs that Dynamo has made of the problem's functions."""
        vet_export(options := self._options())
        refuse_nesting(inputs, named)
        device = home_device(problem, [*inputs, *named.values()]) if in_any_autocast() else CPU
        casting, relaxes = is_autocasting(device), options.infeasible == "relax"
        with full_precision(device):
            call, options = routed(problem, inputs, named, start, options, stand_ins)
            method, engine = choose(options, call.structure)
            parts = call.structure, call.batched, options, method, engine, call.shape, history
            plan = Plan(*parts, owner=weakref.ref(self), quiet=relaxes)
            outputs, relaxed = solve(plan, call), None
            if relaxes and call.v0.shape[0]:
                outputs, relaxed = relax(plan, call, outputs)
        dtype = call.structure.dtype if casting else call.dtype
        return Solved(plan, call.tensors, outputs, dtype, call.device, relaxed)
