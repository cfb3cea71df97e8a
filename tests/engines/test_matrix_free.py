"""Large problems."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from problems import nearest
from scipy import ndimage
from skimage import data, transform
from torch.testing import assert_close

from torchgpd import GPDCMLayer, SaddleProblem
from torchgpd.prox import Box

pytestmark = pytest.mark.slow


def differences(v):
    image = v.view(128, 128)
    return torch.cat([image.diff(dim=0).flatten(), image.diff(dim=1).flatten()])


def flat_regions(image):
    """Label the connected regions on which `image` is constant."""
    grid = np.zeros((255, 255), bool)
    grid[::2, ::2] = True
    grid[1::2, ::2], grid[::2, 1::2] = (np.abs(np.diff(image, axis=i)) < 1e-7 for i in (0, 1))
    return ndimage.label(grid)[0][::2, ::2].ravel() - 1


def test_total_variation_denoising_of_a_photograph():
    clean = torch.tensor(transform.resize(data.camera(), (128, 128)))
    x = (clean + 0.1 * torch.randn(128, 128)).flatten().requires_grad_()
    problem = SaddleProblem(
        differences, 128**2, f=nearest, dual=Box(-0.08, 0.08), inputs={"x": (128**2,)}
    )
    v = GPDCMLayer(problem, 1000, method="matrix_free", on_failure="ignore")(x)

    image = cp.Variable((128, 128))
    variation = sum(cp.sum(cp.abs(cp.diff(image, axis=i))) for i in (0, 1))
    cost = cp.sum_squares(image - x.detach().view(128, 128).numpy()) / 2 + 0.08 * variation
    cp.Problem(cp.Minimize(cost)).solve(cp.CLARABEL, tol_gap_abs=1e-13, tol_gap_rel=1e-13)
    assert np.abs(v.detach().numpy() - image.value.ravel()).max() < 2e-3

    # The Jacobian averages over each flat region.
    cotangent, regions = (v.detach() - clean.flatten()), flat_regions(image.value)
    expected = (np.bincount(regions, cotangent) / np.bincount(regions))[regions]
    found = torch.autograd.grad(v, x, cotangent)[0].numpy()
    assert np.linalg.norm(found - expected) < 1e-2 * np.linalg.norm(expected)


@pytest.mark.filterwarnings("ignore:Sparse")
@pytest.mark.parametrize("method", ["matrix_free", "curvature", "sparse"])
@pytest.mark.parametrize("layout", [torch.sparse_coo, torch.sparse_csr])
@pytest.mark.parametrize(
    "product",
    [
        lambda D, v: D @ v,
        lambda D, v: torch.mv(D, v),
        lambda D, v: torch.sparse.mm(D, v[:, None])[:, 0],
        lambda D, v: v @ D.t(),
        lambda D, v: torch.nn.functional.linear(v, D),
        lambda D, v: D.to_dense() @ v,
    ],
)
def test_sparse_matrices(product, layout, method):
    dense, x = torch.eye(8).diff(dim=0), torch.randn(3, 8, requires_grad=True)
    sparse = dense.to_sparse(layout=layout)

    def solve(phi, **params):
        parts = {"f": nearest, "dual": Box(-0.4, 0.4), "inputs": {"x": (8,)}, "params": params}
        v = GPDCMLayer(SaddleProblem(phi, 8, **parts), 1000, method=method)(x)
        return v, torch.autograd.grad(v.square().sum(), x)

    expected = solve(lambda v: dense @ v)
    assert_close(solve(lambda v: product(sparse, v)), expected)
    assert_close(solve(lambda v, D: product(D, v), D=sparse), expected)


def test_100_000_variables_are_solved_and_a_dense_method_is_refused():
    problem = SaddleProblem(lambda v: v.exp() - 2, 100_000, f=nearest, inputs={"x": (100_000,)})
    x = torch.randn(100_000)
    for method in ("auto", "matrix_free"):
        v = GPDCMLayer(problem, 500, method=method)(x)
        assert_close(v, x.clamp(max=np.log(2)), atol=1e-6, rtol=0)
    for method in ("curvature", "paper"):
        with pytest.raises(ValueError, match=r"GB.*memory_limit.*method='matrix_free'"):
            GPDCMLayer(problem, method=method)(x)
