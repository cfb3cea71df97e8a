"""A tight reference that shares no code with any solver under test."""

import inspect
from collections.abc import Callable

import torch
from torch import Tensor
from torch.func import grad, jacrev, vmap
from workloads import Data, Workload


def reference(workload: Workload, v: Tensor, w: Tensor) -> tuple[Tensor, list[Tensor]]:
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
