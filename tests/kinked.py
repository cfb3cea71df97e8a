"""Problems with kinks, each written as on paper, with its CVXPY twin."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import torch
from lazy import cp
from problems import shapes, stacked
from torch.linalg import eigvalsh, matrix_norm

from torchgpd import ConvexProblem, SaddleProblem
from torchgpd.prox import Simplex


@dataclass
class Kinked:
    variables: dict
    draw: Callable  # rng -> one sample's arrays
    cost: Callable
    constraints: Callable | None
    twin: Callable  # (**variables, **arrays) -> objective, constraints
    sets: dict = field(default_factory=dict)
    saddle: dict | None = None  # The arguments of a SaddleProblem, in place of the two functions.

    def build(self, count, seed=0):
        rng = np.random.default_rng(seed)
        data = stacked([self.draw(rng) for _ in range(count)])
        if self.saddle:
            return SaddleProblem(n=self.variables["v"][0], inputs=shapes(data), **self.saddle), data
        parts = {"variables": self.variables, "sets": self.sets, "inputs": shapes(data)}
        return ConvexProblem(self.cost, self.constraints, **parts), data

    def errors(self, data, v):
        """Per sample, the larger of the relative objective error and the violation."""
        errors = []
        for i, point in enumerate(v.detach().double().numpy()):
            x = {name: cp.Variable(shape) for name, shape in self.variables.items()}
            objective, constraints = self.twin(**x, **{k: a[i].numpy() for k, a in data.items()})
            tight = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-9)
            best = cp.Problem(cp.Minimize(objective), constraints).solve(cp.CLARABEL, **tight)
            for variable in x.values():
                variable.value = point[: variable.size].reshape(variable.shape)
                point = point[variable.size :]
            violation = max([np.max(c.violation()) for c in constraints], default=0)
            errors.append(max(abs(objective.value - best) / max(1, abs(best)), violation))
        return torch.tensor(errors)


def normal(**sizes):
    return lambda rng: {name: rng.normal(size=size) for name, size in sizes.items()}


def close(v, x):
    return 0.5 * (v - x).square().sum()


def cp_close(v, x):
    return cp.sum_squares(v - x) / 2


def draw_network(rng, n=4, width=12):
    return normal(x=n, A=(width, n), a=width, B=(width, n))(rng) | {
        "W": (0.1 + rng.random((width, width))) / width,
        "c": (0.1 + rng.random(width)) / width,
    }


def network(v, A, a, W, B, c, relu=torch.relu):
    return c @ relu(W @ relu(A @ v + a) + B @ v)


def draw_control(rng):
    A = 0.99 * np.linalg.qr(rng.normal(size=(3, 3)))[0]
    return {"A": A, "B": rng.normal(size=(3, 2)) / 2, "x0": 2 * rng.normal(size=3)}


def draw_symmetric(rng, k=5):
    M = rng.normal(size=(k, k))
    return {"M": (M + M.T) / 2}


def draw_stable(rng, k=3):
    A = rng.normal(size=(k, k))
    return {"A": A - (np.linalg.eigvals(A).real.max() + 0.5) * np.eye(k)} | draw_symmetric(rng, k)


KINKED = {
    "least_absolute_deviations": Kinked(
        {"v": (6,)},
        normal(A=(30, 6), b=30),
        lambda v, A, b: (A @ v - b).abs().sum(),
        None,
        lambda v, A, b: (cp.norm1(A @ v - b), []),
    ),
    "l1_ball": Kinked(
        {"v": (8,)},
        normal(A=(12, 8), b=12),
        lambda v, A, b: (A @ v - b).square().sum(),
        lambda v: v.norm(1) <= 1,
        lambda v, A, b: (cp.sum_squares(A @ v - b), [cp.norm1(v) <= 1]),
    ),
    "control": Kinked(
        {"x": (9, 3), "u": (8, 2)},
        draw_control,
        lambda x, u: x.square().sum() + 0.1 * u.square().sum(),
        lambda x, u, A, B, x0: [
            x[0] == x0,
            x[1:] == x[:-1] @ A.T + u @ B.T,
            u.abs().amax(1) <= 0.5,
        ],
        lambda x, u, A, B, x0: (
            cp.sum_squares(x) + 0.1 * cp.sum_squares(u),
            [x[0] == x0, x[1:] == x[:-1] @ A.T + u @ B.T, cp.abs(u) <= 0.5],
        ),
    ),
    "fuel": Kinked(
        {"x": (9, 3), "u": (8, 2)},
        draw_control,
        lambda x, u: x.square().sum() + 0.3 * u.abs().sum(),
        lambda x, u, A, B, x0: [x[0] == x0, x[1:] == x[:-1] @ A.T + u @ B.T, u.norm(dim=1) <= 0.5],
        lambda x, u, A, B, x0: (
            cp.sum_squares(x) + 0.3 * cp.sum(cp.abs(u)),
            [x[0] == x0, x[1:] == x[:-1] @ A.T + u @ B.T, cp.norm(u, axis=1) <= 0.5],
        ),
    ),
    "fee": Kinked(
        {"v": (10,)},
        lambda rng: normal(mu=10, R=(10, 10))(rng) | {"held": rng.dirichlet(np.ones(10))},
        lambda v, mu, R, held: (
            (R @ v).square().sum() / 10 - mu @ v / 5 + 0.1 * (v - held).abs().sum()
        ),
        None,
        lambda v, mu, R, held: (
            cp.sum_squares(R @ v) / 10 - mu @ v / 5 + 0.1 * cp.norm1(v - held),
            [v >= 0, cp.sum(v) == 1],
        ),
        {"v": Simplex()},
    ),
    "cvar": Kinked(
        {"v": (6,), "level": ()},
        normal(x=6, R=(30, 6)),
        lambda v, x: close(v, x),
        lambda v, level, R: level + (R @ v - level).relu().mean() / 0.25 <= 1,
        lambda v, level, x, R: (
            cp_close(v, x),
            [level + cp.mean(cp.pos(R @ v - level)) / 0.25 <= 1],
        ),
    ),
    "total_variation": Kinked(
        {"v": (20,)},
        normal(x=20),
        lambda v, x: close(v, x) + 0.7 * v.diff().abs().sum(),
        None,
        lambda v, x: (cp_close(v, x) + 0.7 * cp.tv(v), []),
    ),
    "isotropic_variation": Kinked(
        {"v": (4, 4)},
        normal(x=(4, 4)),
        lambda v, x: (
            close(v, x) + 0.5 * (v.diff(dim=0)[:, :-1] ** 2 + v.diff(dim=1)[:-1] ** 2).sqrt().sum()
        ),
        None,
        lambda v, x: (cp_close(v, x) + 0.5 * cp.tv(v), []),
    ),
    "worst_hinge": Kinked(
        {"v": (5,)},
        lambda rng: {"X": rng.normal(size=(3, 12, 5)) + 0.5},
        None,
        None,
        lambda v, X: (
            0.1 * cp.sum_squares(v) + cp.max(cp.hstack([cp.mean(cp.pos(1 - Xi @ v)) for Xi in X])),
            [],
        ),
        saddle={
            "phi": lambda v, X: (1 - X @ v).clamp(min=0).mean(1),
            "f": lambda v: 0.1 * v @ v,
            "dual": Simplex(),
        },
    ),
    "worst_fifth": Kinked(
        {"v": (4,)},
        normal(A=(30, 4), b=30),
        lambda v, A, b: (A @ v - b).square().topk(6).values.sum(),
        None,
        lambda v, A, b: (cp.sum_largest(cp.square(A @ v - b), 6), []),
    ),
    "network_cost": Kinked(
        {"v": (4,)},
        draw_network,
        lambda v, x, A, a, W, B, c: 0.1 * close(v, x) + network(v, A, a, W, B, c),
        None,
        lambda v, x, **d: (0.1 * cp_close(v, x) + network(v, **d, relu=cp.pos), []),
    ),
    "network_constraint": Kinked(
        {"v": (4,)},
        draw_network,
        lambda v, x: close(v, 2 * x),
        lambda v, A, a, W, B, c: (
            network(v, A, a, W, B, c) <= network(torch.zeros(4), A, a, W, B, c) + 0.1
        ),
        lambda v, x, **d: (
            cp_close(v, 2 * x),
            [
                network(v, **d, relu=cp.pos)
                <= network(np.zeros(4), **d, relu=lambda z: z.clip(0)) + 0.1
            ],
        ),
    ),
    "nearest_correlation": Kinked(
        {"X": (5, 5)},
        draw_symmetric,
        lambda X, M: close(X, M),
        lambda X: [eigvalsh(X) >= 0, X.diagonal() == 1],
        lambda X, M: (cp_close(X, M), [X >> 0, X == X.T, cp.diag(X) == 1]),
    ),
    "lyapunov": Kinked(
        {"P": (3, 3)},
        draw_stable,
        lambda P, M: close(P, M),
        lambda P, A: {"definite": eigvalsh(P) >= 1, "decay": eigvalsh(A.T @ P + P @ A) <= -0.1},
        lambda P, A, M: (
            cp_close(P, M),
            [P >> np.eye(3), P == P.T, A.T @ P + P @ A << -0.1 * np.eye(3)],
        ),
    ),
    "completion": Kinked(
        {"X": (4, 3)},
        normal(M=(4, 3)),
        lambda X, M: close(X, M) + matrix_norm(X, "nuc"),
        None,
        lambda X, M: (cp_close(X, M) + cp.normNuc(X), []),
    ),
    "cones": Kinked(
        {"v": (5,)},
        normal(x=5, A=(4, 3, 5), b=(4, 3), C=(4, 5)),
        lambda v, x: close(v, 3 * x),
        lambda v, A, b, C: (A @ v + b).norm(dim=1) <= C @ v + b.norm(dim=1) + 0.1,
        lambda v, x, A, b, C: (
            cp_close(v, 3 * x),
            [
                cp.norm(Ai @ v + bi) <= Ci @ v + np.linalg.norm(bi) + 0.1
                for Ai, bi, Ci in zip(A, b, C)
            ],
        ),
    ),
}
