"""Each of CVXPY's atoms and cones, against SCS and against finite differences."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
import torch

from torchgpd.cvxpy import CvxpyLayer

A = np.random.default_rng(0).normal(size=(3, 4))
P = A.T @ A + np.eye(4)
BAND = sp.diags_array([1.0, -2.0], offsets=[0, 1], shape=(100, 4))


def sym(X):
    return (X + X.T) / 2


def perspective(x):
    y, s = cp.Variable(3), cp.Variable(nonneg=True)
    return cp.perspective(cp.sum_squares(y), s), [y == x[:3], s == x[3] + 2]


# Each gives a convex cost, a list of constraints, or both. x is a vector of 4, and X is 3 by 3.
OF_VECTORS = {
    "abs": lambda x: cp.sum(cp.abs(A @ x)),
    "norm1": lambda x: cp.norm1(x),
    "norm2": lambda x: cp.norm(A @ x - 1),
    "norm_inf": lambda x: cp.norm_inf(x),
    "pnorm": lambda x: cp.pnorm(x, 3),
    "pnorm under 1": lambda x: -cp.pnorm(x, 0.5),
    "pnorm under 0": lambda x: -cp.harmonic_mean(x),
    "pos and neg": lambda x: cp.sum(cp.pos(x - 0.3) + 2 * cp.neg(x) + cp.scalene(x, 0.1, 0.2)),
    "maximum": lambda x: cp.sum(cp.maximum(x[:2], 2 * x[2:], 0.1)),
    "minimum": lambda x: -cp.sum(cp.minimum(x[:2], x[2:])),
    "max and min": lambda x: cp.max(x) - cp.min(A @ x) + cp.ptp(x) / 4,
    "sum_largest": lambda x: cp.sum_largest(x, 2) - cp.sum_smallest(x, 1.5),
    "dotsort": lambda x: cp.dotsort(x, [1, 0.5, 0.2]),
    "cvar": lambda x: cp.cvar(x, 0.6),
    "cummax": lambda x: cp.sum(cp.cummax(x)) / 2,
    "tv": lambda x: cp.tv(x) / 4 + cp.sum_squares(cp.diff(x, 2)),
    "cumsum": lambda x: cp.sum_squares(cp.cumsum(x)[::-1][:2]),
    "convolve": lambda x: cp.norm1(cp.convolve([1, -0.5], x)) / 3,
    "huber": lambda x: cp.sum(cp.huber(3 * x, 0.7)),
    "square of a norm": lambda x: cp.square(cp.norm1(x)) + cp.sum_squares(cp.pos(x)),
    "square of a sum": lambda x: cp.square(cp.abs(x[0]) + cp.exp(x[1])),
    "powers": lambda x: cp.power(x[0], 4) + cp.power(x[1], 1.5) + cp.power(x[2] + x[3], 3),
    "roots": lambda x: -cp.sqrt(x[0]) - cp.power(x[1] - x[2], 0.3),
    "inv_pos": lambda x: cp.sum(cp.inv_pos(x[:2])) + cp.power(cp.sqrt(x[2]), -2),
    "inv_prod": lambda x: cp.inv_prod(x[:3]),
    "geo_mean": lambda x: -cp.geo_mean(x, [1, 2, 0, 1]),
    "quad_form": lambda x: cp.quad_form(x, P),
    "quad_over_lin": lambda x: cp.quad_over_lin(x[:3], x[3]),
    "matrix_frac": lambda x: cp.matrix_frac(x, P),
    "std and var": lambda x: cp.std(x) + cp.var(x) + cp.mean(x),
    "exp": lambda x: cp.sum(cp.exp(A @ x)),
    "log": lambda x: -cp.sum(cp.log(A @ x + 1)) - cp.log1p(x[0]),
    "log of a minimum": lambda x: -cp.log(cp.min(x)),
    "entr": lambda x: -cp.sum(cp.entr(x) + cp.entr(1 - x)),
    "xexp": lambda x: cp.sum(cp.xexp(cp.abs(x))),
    "kl_div": lambda x: cp.sum(cp.kl_div(x[:2], x[2:])),
    "rel_entr": lambda x: cp.sum(cp.rel_entr(x, np.full(4, 0.3))),
    "logistic": lambda x: cp.sum(cp.logistic(3 * A @ x)),
    "log_sum_exp": lambda x: cp.log_sum_exp(cp.abs(x)),
    "log_normcdf": lambda x: -cp.sum(cp.log_normcdf(x)),
    "loggamma": lambda x: cp.sum(cp.loggamma(x + 3)),
    "sparse": lambda x: cp.norm1(BAND @ x) / 5,
    "indexing": lambda x: cp.norm(x[[3, 0, 0]]) + cp.sum(x[np.array([True, False, True, True])]),
    "outer": lambda x: cp.norm(cp.outer(x, [1.0, 2.0]) - 1, "fro"),
    "perspective": perspective,
    "indicator": lambda x: cp.transforms.indicator([cp.sum(x) <= -1]),
    "support": lambda x: cp.suppfunc(y := cp.Variable(4), [cp.norm(y) <= 0.5])(x),
    "comparisons": lambda x: [x >= -0.2, A @ x <= 0.1, cp.sum(x) == 0, cp.norm(x) <= 0.5],
    "plain cones": lambda x: [cp.NonNeg(x[:2] - 0.5), cp.Zero(x[2] - x[3])],
    "SOC": lambda x: [cp.SOC(x[0], x[1:])],
    "several SOC": lambda x: [cp.SOC(x[:2], cp.vstack([x[2:], x[:1:-1] - 1]), axis=1)],
    "ExpCone": lambda x: [cp.ExpCone(x[0], x[1] + 2, x[2])],
    "PowCone3D": lambda x: [cp.PowCone3D(x[0] + 1, x[1] + 1, x[2] + 2, 0.3)],
    "PowConeND": lambda x: [cp.PowConeND(x[:3] + 1, x[3] + 3, np.array([0.2, 0.3, 0.5]))],
    "RelEntrConeQuad": lambda x: [cp.RelEntrConeQuad(x[0] + 3, x[1] + 2, x[2], 3, 3)],
}
OF_MATRICES = {
    "along axes": lambda X: cp.sum(cp.norm(X, 2, axis=0)) + cp.max(cp.sum(X, 1, keepdims=True)),
    "mixed_norm": lambda X: cp.mixed_norm(X, 2, 1) / 2,
    "norm 1 and inf": lambda X: cp.norm(X, 1) + cp.norm(X, "inf"),
    "tv": lambda X: cp.tv(X) / 4,
    "log_sum_exp": lambda X: cp.sum(cp.log_sum_exp(X, axis=1)),
    "reshape": lambda X: cp.norm(cp.vec(X, "F")[:4]) + cp.norm(cp.reshape(X, (1, 9), "C")[0, 5:]),
    "blocks": lambda X: cp.sum_squares(cp.bmat([[X, X.T], [np.eye(3), X[::-1]]])[1:, 2:]),
    "diagonals": lambda X: cp.norm(cp.diag(cp.diag(X, 1)) - 1, "fro") + cp.trace(P[:3, :3] @ X),
    "triangles": lambda X: cp.sum_squares(cp.vec_to_upper_tri(cp.upper_tri(X), True) - X),
    "kron": lambda X: cp.sum_squares(cp.kron(A[:2, :2], X) - 1),
    "three axes": lambda X: cp.sum(cp.max(cp.transpose(cp.stack([X, 2 * X.T])), axis=(0, 2))),
    "partial_trace": lambda X: cp.norm1(cp.partial_trace(cp.kron(np.eye(2), X), (2, 3), 1)),
    "lambda_max": lambda X: cp.lambda_max(X),
    "lambda_min": lambda X: -cp.lambda_min(sym(X)),
    "lambda_sum": lambda X: cp.lambda_sum_largest(sym(X), 2) - cp.lambda_sum_smallest(sym(X), 1),
    "sigma_max": lambda X: cp.sigma_max(X[:2]),
    "normNuc": lambda X: cp.normNuc(X) / 2,
    "log_det": lambda X: -cp.log_det(sym(X)),
    "tr_inv": lambda X: cp.tr_inv(sym(X)),
    "matrix_frac": lambda X: cp.matrix_frac(A[:, 0], sym(X)),
    "von_neumann_entr": lambda X: -cp.von_neumann_entr(cp.symmetric_wrap(sym(X) + 2 * np.eye(3))),
    "PSD": lambda X: [X >> 0],
    "PSD both ways": lambda X: [X + X.T << np.eye(3), X >> -0.2 * np.eye(3)],
}
CASES = [((4,), x) for x in OF_VECTORS.values()] + [((3, 3), x) for x in OF_MATRICES.values()]
NAMES = [*OF_VECTORS, *(f"matrix {name}" for name in OF_MATRICES)]


def by_scs(problem, parameter, values, variable):
    for value in values:
        parameter.value = value.detach().numpy()
        problem.solve(cp.SCS, eps=1e-9)
        yield torch.tensor(variable.value)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(("shape", "case"), CASES, ids=NAMES)
def test_the_answer_and_its_gradient(shape, case):
    x, target = cp.Variable(shape), cp.Parameter(shape)
    found = case(x)
    cost, rows = (
        found if type(found) is tuple else (0, found) if type(found) is list else (found, [])
    )
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - target) + cost), rows)
    layer = CvxpyLayer(problem, [target], [x])

    values, direction, weights = torch.randn(3, 4, *shape)
    (answer,) = layer(values.requires_grad_())
    expected = torch.stack(list(by_scs(problem, target, values, x)))
    torch.testing.assert_close(answer, expected, rtol=0, atol=1e-5)

    (gradient,) = torch.autograd.grad(answer, values, weights)
    ahead, behind = (
        layer(values + h * direction, solver_args={"eps": 1e-10})[0] for h in (1e-5, -1e-5)
    )
    slopes = ((ahead - behind) / 2e-5 * weights).flatten(1).sum(1)
    torch.testing.assert_close(
        (gradient * direction).flatten(1).sum(1), slopes, rtol=1e-3, atol=1e-4
    )
