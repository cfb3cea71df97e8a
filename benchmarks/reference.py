"""Tight references that share no code with any solver under test."""

import inspect
import warnings
from collections.abc import Callable, Sequence

import cvxpy as cp
import numpy as np
import torch
from torch import Tensor
from torch.func import grad, jacrev, vmap
from workloads import Data, Workload

from torchgpd import GPDCMLayer

#: Takes v and the gradients of sum(v^2); gives the largest error in v, and the gradients' relative
#: one.
Errors = Callable[[Tensor, Sequence[Tensor]], tuple[float, float]]
#: Clarabel is given this many samples, and finite differences of these sizes. The nearer counts,
#: since a short one drowns in Clarabel's own error on cones, and a long one may cross a kink.
_SAMPLES, _STEPS = 2, (1e-5, 1e-2)


def polished_reference(workload: Workload) -> Errors:
    guess = GPDCMLayer(workload.problem.double()).solve(
        *(x.detach() for x in workload.data.values())
    )
    true_v, gradients = _polish(workload, guess.v, guess.w)
    truth = torch.cat([x.flatten() for x in gradients])

    def errors(v: Tensor, gradients: Sequence[Tensor]) -> tuple[float, float]:
        miss = torch.cat([x.flatten() for x in gradients]) - truth
        return float((v - true_v).abs().max()), float(miss.norm() / truth.norm())

    return errors


def conic_reference(workload: Workload) -> Errors:
    """Clarabel at 1e-14 on the first samples, and its central differences along the last input."""
    *others, last = (x.detach().numpy() for x in workload.data.values())
    moves, shapes = (
        np.random.default_rng(0).normal(size=last.shape),
        workload.problem.inputs.values(),
    )

    moves = moves * min(1.0, float(np.abs(last).mean()))  # Small data needs a small move.

    def solve(i: int, step: float) -> np.ndarray:
        data = [x[i] if x.ndim > len(shape) else x for x, shape in zip(others, shapes)]
        variables, problem = workload.conic(*map(cp.Constant, (*data, last[i] + step * moves[i])))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            problem.solve(
                cp.CLARABEL, tol_gap_abs=1e-14, tol_gap_rel=1e-14, tol_feas=1e-14, tol_ktratio=1e-14
            )
        return np.concatenate([x.value.ravel() for x in variables])  # type: ignore[union-attr]

    samples = range(min(_SAMPLES, len(last)))
    true_v = np.stack([solve(i, 0) for i in samples])
    slopes = np.array(
        [[(solve(i, h) ** 2 - solve(i, -h) ** 2).sum() / (2 * h) for i in samples] for h in _STEPS]
    )

    def errors(v: Tensor, gradients: Sequence[Tensor]) -> tuple[float, float]:
        found = np.array([(gradients[-1][i].numpy() * moves[i]).sum() for i in samples])
        miss = min(
            np.linalg.norm(found - x) / max(float(np.linalg.norm(x)), _STEPS[0]) for x in slopes
        )
        return float(np.abs(v[: len(samples)].numpy() - true_v).max()), float(miss)

    return errors


def _polish(workload: Workload, v: Tensor, w: Tensor) -> tuple[Tensor, list[Tensor]]:
    """Polish a guess by Newton's method on the KKT equations of its active set.

    Returns v and the gradients of sum(v^2). Raises unless the result meets every KKT condition.
    """
    problem, n = workload.problem, v.shape[1]
    data = {name: x.detach().double().requires_grad_() for name, x in workload.data.items()}
    fixed = {name: problem.params[name].double() for name in problem.params}
    dims = {name: 0 if x.ndim > len(problem.inputs[name]) else None for name, x in data.items()}

    def call(function: Callable[..., Tensor] | None, x: Tensor, sample: Data) -> Tensor:
        if function is None:
            return x.new_zeros(())
        names = list(inspect.signature(function).parameters)[1:]
        return function(x, *((fixed | sample)[name] for name in names))

    def lagrangian(u: Tensor, sample: Data) -> Tensor:
        v, w = u[:n], u[n:]
        coupling = w @ call(problem.phi, v, sample)
        return call(problem.f, v, sample) + coupling - call(problem.g, w, sample)

    def equations(u: Tensor, active: Tensor, sample: Data) -> Tensor:
        return torch.where(active, grad(lagrangian)(u, sample), u)

    u, active = torch.cat([v, w], -1), torch.cat([torch.ones_like(v), w], -1) != 0
    for _ in range(3):
        u = u.detach()
        with torch.no_grad():
            matrices = vmap(jacrev(equations), (0, 0, dims), chunk_size=8)(u, active, data)
        values = vmap(equations, (0, 0, dims))(u, active, data)
        u = u - torch.stack([torch.linalg.solve(*system) for system in zip(matrices, values)])

    slopes, w = vmap(grad(lagrangian), (0, dims))(u, data), u[:, n:]
    ascent = problem.dual.prox(w + slopes[:, n:], torch.ones(())) - w
    if max(slopes[:, :n].abs().max(), ascent.abs().max()) > 1e-10:
        raise RuntimeError("the reference does not meet the KKT conditions")
    gradients = torch.autograd.grad(u[:, :n].square().sum(), list(data.values()))
    return u[:, :n].detach(), list(gradients)
