"""Problems that are not convex, against closed forms, SciPy and finite differences."""

import pickle

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize
from torch.autograd import gradcheck, gradgradcheck
from torch.linalg import eigh, eigvalsh

from torchgpd import ConvergenceWarning, GPDCMLayer, NonlinearProblem, Status, check, prox

pytestmark = pytest.mark.usefixtures("engine")


def layer_of(cost, constraints=None, n=3, sets=None, options=None, **inputs):
    problem = NonlinearProblem(cost, constraints, variables={"v": (n,)}, sets=sets, inputs=inputs)
    return GPDCMLayer(problem, **options or {})


def symmetric(*shape):
    return (A := torch.randn(*shape)) + A.mT


def pendulum(horizon=8, **options):
    def constraints(x, u, x0, gravity):
        rates = torch.stack([x[:-1, 1], gravity * x[:-1, 0].sin() + 3 * u], 1)
        return {
            "start": x[0] == x0,
            "motion": x[1:] == x[:-1] + 0.1 * rates,
            "torque": u.abs() <= 2,
        }

    problem = NonlinearProblem(
        lambda x, u: x.square().sum() + 0.05 * u @ u,
        constraints,
        variables={"x": (horizon + 1, 2), "u": (horizon,)},
        inputs={"x0": (2,), "gravity": ()},
    )
    return GPDCMLayer(problem, **options)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_the_nearest_point_of_a_sphere(dtype):
    x = torch.randn(50, 3, dtype=dtype) * torch.logspace(-1, 2, 50, dtype=dtype)[:, None]
    solution = layer_of(lambda v, x: (v - x).square().sum(), lambda v: v @ v == 1, x=(3,)).solve(x)
    torch.testing.assert_close(solution.v, x / x.norm(dim=1, keepdim=True))
    torch.testing.assert_close(solution.value, (x.norm(dim=1) - 1).square())
    torch.testing.assert_close(solution.multipliers[0], x.norm(dim=1) - 1)


def test_the_least_eigenvector_from_a_start_where_every_gradient_is_zero():
    """Every other eigenvector is a saddle, and the start is a maximum of the violation."""
    A = symmetric(30, 5, 5).requires_grad_()
    v = layer_of(lambda v, A: v @ A @ v, lambda v: v @ v == 1, 5, A=(5, 5))(A)
    found, right = (x[:, :, None] * x[:, None] for x in (v, eigh(A / 2 + A.mT / 2)[1][..., 0]))
    torch.testing.assert_close(found, right)
    weights = torch.randn(5, 5)
    torch.testing.assert_close(
        *(torch.autograd.grad((x * weights).sum(), A) for x in (found, right))
    )


def test_it_leaves_a_saddle_that_it_starts_on():
    layer, A = layer_of(lambda v, A: v @ A @ v, lambda v: v @ v == 1, A=(3, 3)), symmetric(3, 3)
    values, vectors = eigh(A)
    solution = layer.solve(A, start=(vectors[:, 1], -values[1:2]))
    torch.testing.assert_close(solution.value, values[0])


def test_it_leaves_a_maximum_for_a_corner():
    v = layer_of(lambda v: -v @ v, lambda v: [v >= -1, v <= 1])()
    torch.testing.assert_close(v.abs(), torch.ones(3))


@pytest.mark.parametrize(
    "cost, rows",
    [
        (lambda v: -(v.sum() ** 2) + (v[0] - v[1]) ** 2, lambda v: [v.sum() >= 0, v.sum() <= 1]),
        (lambda v: -(v[0] ** 2) + v[1] ** 2, lambda v: [v >= 0, v <= 1]),
        (lambda v: -(v[0] ** 2) + v[1] ** 2 + 2 * (-v[0]).relu(), lambda v: [v >= -1, v <= 1]),
        (lambda v: -v.sum() / 2, lambda v: (v - 0.5).square().sum() == 0.5),
    ],
    ids=["row", "bound", "kink", "circle"],
)
def test_a_constraint_through_a_stationary_start_hides_no_way_down(cost, rows):
    torch.testing.assert_close(layer_of(cost, rows, 2).solve().value, torch.tensor(-1.0))


def test_every_answer_of_an_indefinite_program_is_a_local_minimum():
    Q, p = symmetric(200, 6, 6), torch.randn(200, 6)
    rows = lambda v: [v >= -1, v <= 1]  # noqa: E731
    v = layer_of(lambda v, Q, p: v @ Q @ v / 2 + p @ v, rows, 6, Q=(6, 6), p=(6,))(Q, p)
    gradient, free = (Q @ v[..., None])[..., 0] + p, v.abs() < 1 - 1e-9
    torch.testing.assert_close((v - gradient).clamp(-1, 1), v)
    assert eigvalsh(Q * free[:, None] * free[:, :, None]).min() > -1e-9


def test_the_start_picks_the_minimum():
    wells = layer_of(lambda v: (v.square() - 1).square().sum())
    start = torch.tensor([[0.5, -0.5, 2.0], [-3.0, 0.7, -1.2]])
    torch.testing.assert_close(wells(start={"v": start}), start.sign())


@pytest.mark.parametrize("unit", [1e-4, 1.0, 1e4])
@pytest.mark.parametrize("worth", [1e-6, 1e6])
def test_problem_71_of_hock_and_schittkowski_in_any_units(unit, worth):
    def cost(v, unit, worth):
        x = v / unit
        return worth * (x[0] * x[3] * x[:3].sum() + x[2])

    def constraints(v, unit):
        return [(v / unit).prod() >= 25, v @ v == 40 * unit**2, v >= unit, v <= 5 * unit]

    start = {"v": unit * torch.tensor([1.0, 5, 5, 1])}
    v = layer_of(cost, constraints, 4, unit=(), worth=())(*torch.tensor([unit, worth]), start=start)
    published = torch.tensor([1, 4.7429994, 3.8211503, 1.3794082])
    torch.testing.assert_close(v / unit, published, atol=1e-6, rtol=0)


def test_the_example_on_which_line_searches_jam():
    """That of Wächter and Biegler (2000), which takes restoration."""
    rows = lambda v: [v[0] ** 2 - v[1] == 1, v[0] - v[2] == 0.5, v[1:] >= 0]  # noqa: E731
    v = layer_of(lambda v: v[0], rows)(start={"v": torch.tensor([-2.0, 3, 1])})
    torch.testing.assert_close(v, torch.tensor([1, 0, 0.5]))


SETS = {
    "simplex": (prox.Simplex(), lambda v: [v.min(), v.sum() - 1, 1 - v.sum()], lambda v: 0),
    "ball": (prox.L2Ball(0.7), lambda v: [0.49 - v @ v], lambda v: 0),
    "cone": (prox.SecondOrderCone(), lambda v: [v[0] - np.linalg.norm(v[1:])], lambda v: 0),
    "matrix": (
        prox.Semidefinite(),
        lambda v: [np.linalg.eigvalsh(v.reshape(2, 2))[0], v[1] - v[2], v[2] - v[1]],
        lambda v: 0,
    ),
    "lasso": (prox.L1(0.5), lambda v: [1], lambda v: 0.5 * np.abs(v).sum()),
    "groups": (prox.GroupL2(0.5, 4), lambda v: [1], lambda v: 0.5 * np.linalg.norm(v)),
}


def wavy(v, x, library=torch):
    return ((v - x) ** 2).sum() + library.sin(3 * v + v[0]).sum()


def assert_no_better_point_nearby(cost, rows, v):
    limits = {"type": "ineq", "fun": lambda y: np.array(rows(y)) + 1e-12}
    assert min(rows(v)) > -1e-8
    start = v + 1e-3 * np.random.default_rng(0).uniform(-1, 1, len(v))
    box = np.c_[v - 1e-2, v + 1e-2]
    found = minimize(cost, start, method="SLSQP", bounds=box, constraints=limits, tol=1e-12)
    assert found.fun > cost(v) - 1e-6 or min(rows(found.x)) < -1e-9


@pytest.mark.parametrize("name", SETS)
def test_sets(name):
    (term, rows, price), x = SETS[name], torch.randn(12, 4, requires_grad=True)
    layer = layer_of(lambda v, x: wavy(v, x), None, 4, {"v": term}, x=(4,))
    for v, a in zip(layer(x).detach().numpy(), x.detach().numpy()):
        assert_no_better_point_nearby(lambda y, a=a: wavy(y, a, np) + price(y), rows, v)
    assert gradcheck(layer, x[:2], fast_mode=True)


KINKS = {
    "abs": (lambda v: v.abs().sum(), lambda v: np.abs(v).sum()),
    "abs of a sine": (lambda v: v.sin().abs().sum(), lambda v: np.abs(np.sin(v)).sum()),
    "max": (lambda v: 2 * v.cos().max(), lambda v: 2 * np.cos(v).max()),
    "norm": (lambda v: (v * v - 0.5).norm(), lambda v: np.linalg.norm(v * v - 0.5)),
    "falling": (lambda v: -(v - 0.1).abs().sum(), lambda v: -np.abs(v - 0.1).sum()),
}


@pytest.mark.parametrize("name", KINKS)
def test_kinks(name):
    (kink, twin), x = KINKS[name], torch.randn(12, 4, requires_grad=True)
    layer = layer_of(lambda v, x: wavy(v, x) + kink(v), lambda v: v.norm() <= 2, 4, x=(4,))
    for v, a in zip(layer(x).detach().numpy(), x.detach().numpy()):
        cost = lambda y, a=a: wavy(y, a, np) + twin(y)  # noqa: E731
        assert_no_better_point_nearby(cost, lambda y: [4 - y @ y], v)
    assert gradcheck(layer, x[:2], fast_mode=True)


def test_a_kink_in_an_equality_is_taken_as_written():
    rows = lambda v: [v[1] == v[0].abs(), v.abs().sum() <= 10]  # noqa: E731
    layer = layer_of(lambda v, x: (v - x).square().sum(), rows, 2, x=(2,))
    x = torch.tensor([[1.0, 3.0], [-3.0, 1.0]])
    torch.testing.assert_close(layer(x, start={"v": x}), torch.tensor([[2.0, 2.0], [-2.0, 2.0]]))


@given(st.integers(0, 10**6))
def test_a_network_as_an_equality(seed):
    generator = torch.Generator().manual_seed(seed)
    W, U, x = (torch.randn(shape, generator=generator) for shape in ((5, 3), (2, 5), (4, 5)))
    rows = lambda v, W, U: v[3:] == U @ (W @ v[:3]).tanh()  # noqa: E731
    layer = layer_of(lambda v, x: (v - x).square().sum(), rows, 5, x=(5,), W=(5, 3), U=(2, 5))
    for v, a in zip(layer(x, W, U), x):

        def reduced(z, a=a):
            return (torch.cat([z, U @ (W @ z).tanh()]) - a).square().sum()

        assert torch.func.grad(reduced)(v[:3]).abs().max() < 1e-7
        assert eigvalsh(torch.autograd.functional.hessian(reduced, v[:3]))[0] > 0


@pytest.mark.parametrize("method", ["curvature", "sparse"])
def test_derivatives_through_a_controller(method):
    x0, gravity = torch.tensor([[0.3, 0.1], [2.0, -1.0]]), torch.tensor(10.0)
    data, layer = (x0.requires_grad_(), gravity.requires_grad_()), pendulum(method=method)
    assert gradcheck(layer, data, check_forward_ad=True, fast_mode=True)
    assert gradgradcheck(layer, data, fast_mode=True)


@pytest.mark.once
@pytest.mark.slow
@pytest.mark.parametrize("backward", ["implicit", "unroll"])
def test_a_fixed_count_finds_the_same_controls(backward):
    x0, gravity = torch.randn(8, 2, requires_grad=True), torch.tensor(10.0)
    layers = pendulum(), pendulum(iterations=100, early_exit=False, backward=backward)
    expected, found = (layer.solve(x0, gravity).v for layer in layers)
    torch.testing.assert_close(found, expected)
    gradients = [torch.autograd.grad(v.square().sum(), x0) for v in (found, expected)]
    torch.testing.assert_close(*gradients, atol=1e-5, rtol=1e-5)


def test_a_warm_start_takes_a_few_newton_steps():
    layer, x0, gravity = pendulum(20), torch.randn(32, 2), torch.tensor(10.0)
    cold = layer.solve(x0, gravity)
    warm = layer.solve(x0 + 1e-3, gravity, start=cold)
    assert warm.iterations.median() <= 4 < cold.iterations.median() / 2
    torch.testing.assert_close(warm.v, layer.solve(x0 + 1e-3, gravity).v)


@pytest.mark.once
def test_restoration_frees_a_swing_up_that_jams():
    """The start holds each pendulum still, though its motor is too weak for most of them."""
    x0 = torch.stack([torch.linspace(0.3, 3, 48), torch.zeros(48)], 1)
    start = {"x": x0[:, None].expand(-1, 36, -1)}
    solution = pendulum(35, iterations=140).solve(x0, torch.tensor(10.0), start=start)
    assert solution.converged.all()
    x, u = solution.variables["x"], solution.variables["u"]
    assert (x[:, 1:, 1] - x[:, :-1, 1] - x[:, :-1, 0].sin() - 0.3 * u).abs().max() < 1e-9


def test_a_history_changes_nothing():
    layer, data = pendulum(), (torch.randn(4, 2), torch.tensor(10.0))
    torch.testing.assert_close(layer.solve(*data, history=True).history.v[-1], layer.solve(*data).v)


def test_a_point_of_least_violation_names_its_constraints():
    def constraints(v, top):
        return {"ring": v @ v == 4, "low": v >= -top, "high": v <= top, "idle": v.sum() <= 50}

    layer = layer_of(lambda v: (v - 0.1).square().sum(), constraints, 2, top=())
    top = torch.tensor([3.0, 1.0], requires_grad=True)
    with pytest.warns(ConvergenceWarning) as caught:
        solution = layer.solve(top)
    side, corner = ("high", 1) if solution.v[1, 0] > 0 else ("low", -1)  # They violate it alike.
    stuck = "(sample 1) stuck at a point of least violation, where the constraints"
    assert f"{stuck} 'ring', '{side}' conflict" in str(caught.pop(ConvergenceWarning).message)
    assert solution.status.tolist() == [Status.CONVERGED, Status.MAX_ITERATIONS]
    torch.testing.assert_close(solution.v[1], corner * torch.ones(2), atol=1e-4, rtol=0)
    assert torch.autograd.grad(solution.v.sum(), top)[0].abs().max() < 10


def test_only_a_proof_that_needs_no_convexity_gives_diverging():
    def status(cost, rows):
        return layer_of(cost, rows, options={"on_failure": "ignore"}).solve().status

    assert status(lambda v: v.sin().sum(), lambda v: [v.sum() >= 1, v.sum() <= 0]) == 2
    assert status(lambda v: v[0] - v[1] ** 2 + v[2] ** 2, lambda v: v[0] == v[2]) == 2
    # It is feasible at 4.5, past a bump that the start cannot see over.
    bump = lambda v: 2 - (-v @ v).exp() - 3 * (-(v - 4.5) @ (v - 4.5)).exp() <= 0  # noqa: E731
    assert status(lambda v: v @ v, bump) != Status.DIVERGING


@pytest.mark.parametrize(
    "option",
    [{"method": "matrix_free"}, {"method": "paper"}, {"infeasible": "relax"}],
    ids=lambda option: next(iter(option)),
)
def test_an_option_that_cannot_serve_it_is_refused_by_name(option):
    ((name, value),) = option.items()
    with pytest.raises(ValueError, match=f"NonlinearProblem .* {name}={value!r}"):
        layer_of(lambda v: v.cos().sum(), options=option)()


def test_check_does_not_ask_for_convexity():
    assert check(pendulum().problem, torch.randn(2), torch.tensor(10.0)) == []


def test_a_pickled_layer_is_still_nonlinear():
    layer = pickle.loads(pickle.dumps(layer_of(wells)))
    torch.testing.assert_close(layer().abs(), torch.ones(3))


def wells(v):
    return (v.square() - 1).square().sum()


@pytest.mark.skipif(torch.__version__ < "2.8", reason="the layer is a graph break")
@pytest.mark.once
@pytest.mark.slow
def test_in_a_compiled_graph_with_a_start_by_name():
    layer, x0, gravity = pendulum(), torch.randn(4, 2), torch.tensor(10.0)

    def plan(x0):
        return layer(x0, gravity, start={"x": x0[:, None].expand(-1, 9, -1)})[1]

    torch.testing.assert_close(
        torch.compile(plan, backend="aot_eager", fullgraph=True)(x0), plan(x0)
    )
