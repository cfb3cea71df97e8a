"""Seeded families of problems, each with its CVXPY twin or a planted solution."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from lazy import cp

from torchgpd import GPDCMLayer, SaddleProblem
from torchgpd.prox import (
    L1,
    Blocks,
    Box,
    Free,
    GroupL2,
    L2Ball,
    NonNegative,
    SecondOrderCone,
    Simplex,
)


def tensors(arrays):
    return {name: torch.tensor(np.asarray(x), dtype=torch.float64) for name, x in arrays.items()}


def stacked(samples):
    return tensors({name: [sample[name] for sample in samples] for name in samples[0]})


def shapes(data):
    return {name: tuple(x.shape[1:]) for name, x in data.items()}


def problem_for(data, phi, n, **kwargs):
    """A problem whose inputs are the batched tensors in `data`."""
    return SaddleProblem(phi, n, inputs=shapes(data), **kwargs)


def no_rows(v):
    return v[:0]


def nearest(v, x):
    return 0.5 * (v - x).square().sum()


def exp_rows(v, B, b):
    return torch.exp(B @ v) - b


def sparse_fit(v, x):
    """A stored layer names this function and the next."""
    return nearest(v, x) + 0.3 * v.abs().sum()


def capped(v, B):
    return {"cap": torch.exp(B @ v) <= 1.5, "ball": v.norm() <= 1.2}


def projection_layer(n=4, m=6, **options):
    """Projects x onto exp(Bv) <= b, where B is learnt and b is a buffer."""
    params = {"B": torch.nn.Parameter(torch.randn(m, n) / n**0.5), "b": 1 + torch.rand(m)}
    problem = SaddleProblem(exp_rows, n, f=nearest, inputs={"x": (n,)}, params=params)
    return GPDCMLayer(problem, **options)


def value_and_gradients(layer, x, **kwargs):
    """v, and the gradients of sum(v^2) for x and the layer's parameters."""
    x = x.detach().requires_grad_()
    v = layer(x, **kwargs)
    return v.detach(), *torch.autograd.grad(v.square().sum(), [x, *layer.parameters()])


def paper_problem(n=10, m=10):
    return SaddleProblem(
        exp_rows,
        n,
        f=lambda v, A, a: (A @ v - a).square().sum(),
        g=lambda w, C, c: (C @ w - c).square().sum(),
        inputs={"A": (n, n), "a": (n,), "B": (m, n), "b": (m,), "C": (m, m), "c": (m,)},
    )


def planted(count, n=10, m=10, seed=0, zeros=0, spread=1.0):
    """Instances of the paper's problem, and solutions in which `zeros` entries of w are 0."""
    rng = np.random.default_rng(seed)
    samples = []
    for _ in range(count):
        A, B, C = rng.normal(size=(n, n)), spread * rng.normal(size=(m, n)), rng.normal(size=(m, m))
        b, v, w = rng.normal(size=m), rng.normal(size=n), np.abs(rng.normal(size=m)) + 0.2
        slack = np.where(np.arange(m) < zeros, w, 0)
        w = w - slack
        a = A @ v + np.linalg.solve(A.T, B.T @ (w * np.exp(B @ v))) / 2
        c = C @ w - np.linalg.solve(C.T, np.exp(B @ v) - b + slack) / 2
        samples.append({"A": A, "a": a, "B": B, "b": b, "C": C, "c": c, "v": v, "w": w})
    data = stacked(samples)
    v, w = data.pop("v"), data.pop("w")
    return data, v, w


def uniform(count, n=10, m=10, seed=0):
    rng = np.random.default_rng(seed)
    sizes = paper_problem(n, m).inputs
    return tensors({name: rng.random((count, *shape)) for name, shape in sizes.items()})


def paper_start(n=10, m=10):
    return torch.full((n,), 2.0, dtype=torch.float64), torch.ones(m, dtype=torch.float64)


def distance(solution, v, w):
    return ((solution.v - v).norm(dim=-1) + (solution.w - w).norm(dim=-1)) / 2


@dataclass
class Family:
    n: int
    draw: Callable  # rng -> one sample's arrays
    problem: dict  # the arguments of SaddleProblem
    twin: Callable  # (variable, **arrays) -> objective, constraints

    def build(self, count, seed=0):
        rng = np.random.default_rng(seed)
        data = stacked([self.draw(rng) for _ in range(count)])
        return SaddleProblem(n=self.n, inputs=shapes(data), **self.problem), data

    def errors(self, data, v):
        """Per sample, the larger of the relative objective error and the relative violation."""
        errors = []
        for i, point in enumerate(v.detach().double().cpu().numpy()):
            x = cp.Variable(self.n)
            objective, constraints = self.twin(
                x, **{k: a[i].cpu().numpy() for k, a in data.items()}
            )
            best = cp.Problem(cp.Minimize(objective), constraints).solve(
                cp.CLARABEL, tol_gap_abs=1e-9, tol_gap_rel=1e-9, tol_feas=1e-9
            )
            x.value = point
            violation = max([np.max(c.violation()) for c in constraints], default=0)
            errors.append(max(abs(objective.value - best) / max(1, abs(best)), violation))
        return torch.tensor(errors)


def _linear(v, c):
    return c @ v


def _quadratic(v, P, c):
    return 0.5 * (P @ v).square().sum() + c @ v


def _rows(v, A, b):
    return A @ v - b


def _draw_lp(rng, n=15, m=40):
    A = rng.normal(size=(m, n))
    return {"A": A, "b": A @ rng.normal(size=n) + rng.random(m), "c": -A.T @ rng.random(m)}


def _draw_qp(rng, n=20):
    A = rng.normal(size=(30, n))
    b = A @ rng.normal(size=n) + np.r_[np.zeros(8), rng.random(22)]
    return {"A": A, "b": b, "P": rng.normal(size=(n, n)), "c": 5 * rng.normal(size=n)}


def _draw_qcqp(rng, n=12, m=6):
    F = rng.normal(size=(m, n, n)) / n**0.5
    return {"F": F, "A": rng.normal(size=(m, n)), "b": 1 + rng.random(m), "c": rng.normal(size=n)}


def _draw_socp(rng, n=10, cones=5, size=4):
    def inside():
        x = rng.normal(size=(cones, size))
        x[:, 0] = np.linalg.norm(x[:, 1:], axis=1) + rng.random(cones)
        return x.ravel()

    A = rng.normal(size=(cones * size, n))
    return {"A": A, "b": A @ rng.normal(size=n) + inside(), "c": -A.T @ inside()}


def _draw_exp(rng, n=12, m=20):
    return {"A": rng.normal(size=(m, n)), "b": 1 + rng.random(m), "c": rng.normal(size=n)}


def _draw_regression(rng, rows=30, n=40, units=False):
    A = rng.normal(size=(rows, n))
    b = A @ (rng.normal(size=n) * (rng.random(n) < 0.2)) + 0.3 * rng.normal(size=rows)
    if units:
        A, b = (A + rng.normal(size=n)) * 10 ** rng.uniform(-2, 3, n), 100 * b + 500
    return {"A": A, "b": b}


def _draw_groups(rng, groups=4, rows=25, n=10):
    X = rng.normal(size=(groups, rows, n)) + 0.5 * rng.normal(size=(groups, 1, n))
    labels = np.sign(X @ rng.normal(size=n) + rng.normal(size=(groups, rows)))
    return {"X": X * labels[..., None]}


def _draw_hard_qp(rng, n=60, equalities=20, inequalities=70):
    """Sparse, with a singular Hessian, a degenerate vertex and coefficients from 1e-3 to 1e3."""

    def sparse(rows):
        mask = rng.random((rows, n)) < 0.12
        mask[np.arange(rows), rng.integers(n, size=rows)] = True
        return rng.normal(size=(rows, n)) * mask

    m = equalities + inequalities
    A, P = sparse(m), sparse(n // 4)
    A[equalities - 1] = A[0] + A[1]
    v = rng.random(n) * (rng.random(n) < 0.6)
    tight = (np.arange(m) < equalities) | (rng.random(m) < 0.6)
    w = rng.random(m) * tight * (rng.random(m) < 0.7)
    c = -P.T @ P @ v - A.T @ w + rng.random(n) * (v == 0) * (rng.random(n) < 0.7)
    b = A @ v + rng.random(m) * ~tight
    rows, columns = 10 ** rng.uniform(-1.5, 1.5, m), 10 ** rng.uniform(-1.5, 1.5, n)
    return {"A": rows[:, None] * A * columns, "b": rows * b, "P": P * columns, "c": c * columns}


FAMILIES = {
    "lp": Family(
        15, _draw_lp, {"phi": _rows, "f": _linear}, lambda x, A, b, c: (c @ x, [A @ x <= b])
    ),
    "qp": Family(
        20,
        _draw_qp,
        {"phi": _rows, "f": _quadratic, "dual": Blocks((Free(), 8), (NonNegative(), 22))},
        lambda x, A, b, P, c: (
            cp.sum_squares(P @ x) / 2 + c @ x,
            [A[:8] @ x == b[:8], A[8:] @ x <= b[8:]],
        ),
    ),
    "qcqp": Family(
        12,
        _draw_qcqp,
        {"phi": lambda v, F, A, b: 0.5 * (F @ v).square().sum(-1) + A @ v - b, "f": _linear},
        lambda x, F, A, b, c: (
            c @ x,
            [cp.sum_squares(Fi @ x) / 2 + Ai @ x <= bi for Fi, Ai, bi in zip(F, A, b)],
        ),
    ),
    "socp": Family(
        10,
        _draw_socp,
        {"phi": _rows, "f": _linear, "dual": Blocks(*[(SecondOrderCone(), 4)] * 5)},
        lambda x, A, b, c: (
            c @ x,
            [cp.norm((b - A @ x)[i + 1 : i + 4]) <= (b - A @ x)[i] for i in range(0, 20, 4)],
        ),
    ),
    "exp_in_box": Family(
        12,
        _draw_exp,
        {"phi": lambda v, A, b: torch.exp(A @ v) - b, "f": _linear, "primal": Box(-2.0, 2.0)},
        lambda x, A, b, c: (c @ x, [A @ x <= np.log(b), cp.abs(x) <= 2]),
    ),
    "game": Family(
        15,
        lambda rng: {"A": rng.normal(size=(20, 15))},
        {"phi": lambda v, A: A @ v, "primal": Simplex(), "dual": Simplex()},
        lambda x, A: (cp.max(A @ x), [x >= 0, cp.sum(x) == 1]),
    ),
    "lasso": Family(
        40,
        _draw_regression,
        {"phi": _rows, "g": lambda w: 0.5 * w @ w, "primal": L1(1.0), "dual": Free()},
        lambda x, A, b: (cp.sum_squares(A @ x - b) / 2 + cp.norm1(x), []),
    ),
    "sqrt_lasso": Family(
        12,
        lambda rng: _draw_regression(rng, 50, 12, units=True),
        {"phi": _rows, "primal": L1(0.5), "dual": L2Ball(1.0)},
        lambda x, A, b: (cp.norm(A @ x - b) + 0.5 * cp.norm1(x), []),
    ),
    "group_lasso": Family(
        40,
        _draw_regression,
        {
            "phi": no_rows,
            "f": lambda v, A, b: 0.5 * (A @ v - b).square().sum(),
            "primal": GroupL2(4.0, 4),
        },
        lambda x, A, b: (
            cp.sum_squares(A @ x - b) / 2 + 4 * sum(cp.norm(x[i : i + 4]) for i in range(0, 40, 4)),
            [],
        ),
    ),
    "worst_group": Family(
        10,
        _draw_groups,
        {
            "phi": lambda v, X: torch.nn.functional.softplus(-X @ v).mean(-1),
            "primal": L1(0.02),
            "dual": Simplex(),
        },
        lambda x, X: (
            cp.max(cp.hstack([cp.mean(cp.logistic(-Xi @ x)) for Xi in X])) + 0.02 * cp.norm1(x),
            [],
        ),
    ),
}

HARD_QP = Family(
    60,
    _draw_hard_qp,
    {
        "phi": _rows,
        "f": _quadratic,
        "primal": NonNegative(),
        "dual": Blocks((Free(), 20), (NonNegative(), 70)),
    },
    lambda x, A, b, P, c: (
        cp.sum_squares(P @ x) / 2 + c @ x,
        [A[:20] @ x == b[:20], A[20:] @ x <= b[20:], x >= 0],
    ),
)


def wild_qp(count, n, equalities, inequalities, rank, seed=0):
    """Sparse QPs whose entries each range from 1e-3 to 1e3, which no diagonal scaling mends.

    Returns the problem, its data and a planted, degenerate optimum.
    """
    rng, m = np.random.default_rng(seed), equalities + inequalities

    def sparse(rows, decades):
        mask = rng.random((rows, n)) < 5 / n
        mask[np.arange(rows), rng.integers(n, size=rows)] = True
        return (
            mask
            * rng.choice([-1, 1], mask.shape)
            * 10 ** rng.uniform(-decades, decades, mask.shape)
        )

    samples = []
    for _ in range(count):
        A, P = sparse(m, 3), sparse(rank, 1.5)
        v = 10 ** rng.uniform(-1, 2, n) * (rng.random(n) < 0.6)
        tight = (np.arange(m) < equalities) | (rng.random(m) < 0.6)
        w = 10 ** rng.uniform(-1, 1, m) * tight * (rng.random(m) < 0.7)
        c = -P.T @ P @ v - A.T @ w + rng.random(n) * (v == 0) * (rng.random(n) < 0.7)
        samples.append({"A": A, "b": A @ v + rng.random(m) * ~tight, "P": P, "c": c, "v": v})
    data = stacked(samples)
    v, dual = data.pop("v"), Blocks((Free(), equalities), (NonNegative(), inequalities))
    return problem_for(data, _rows, n, f=_quadratic, primal=NonNegative(), dual=dual), data, v


def stored_objective(theta, p, X, y):
    """A pickle in `fixtures` names this function and the next."""
    return p @ (X @ theta - y).square() + 0.1 * theta.abs().sum() - 0.5 * p @ p


def stored_constraints(p, radius):
    return {"total": p.sum() == 1, "ball": (p - 1 / 8).abs().sum() <= radius}
