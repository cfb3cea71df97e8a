"""A function is spared its call only where that cannot change the result."""

import gc
import math
import types
import weakref

import pytest
import torch
from torch.testing import assert_close

from torchgpd import ConvexProblem, GPDCMLayer, prox
from torchgpd._batch import _recall

LEVEL = 1.0


def layer_of(constraints, **parts):
    parts = {"variables": {"v": (2,)}, "inputs": {"x": (2,)}} | parts
    return GPDCMLayer(ConvexProblem(lambda v, x: (v - x).square().sum(), constraints, **parts))


def top(layer, *inputs):
    """The bound that the constraints put on v, at two calls in a row."""
    first, second = (layer(torch.full((3, 2), 9.0), *inputs) for _ in range(2))
    assert_close(first, second)
    return pytest.approx(second[0, 0].item())


def test_a_repeated_call_runs_no_function_and_has_every_gradient(monkeypatch):
    B, b = torch.nn.Parameter(torch.randn(3, 2)), torch.rand(3, requires_grad=True)
    layer = layer_of(lambda v, B: torch.exp(B @ v) - 1 <= b, params={"B": B})
    x = 3 * torch.randn(8, 2, requires_grad=True)

    def results():
        solution = layer.solve(x)
        loss = solution.v.sum() + solution.multipliers[0].sum()
        return loss, *torch.autograd.grad(loss, [x, B, b])

    expected = results()
    monkeypatch.setattr(_recall, "probe", None)
    assert_close(results(), expected)


def test_a_global_a_cell_and_a_default_may_change(monkeypatch):
    def helper(v):
        return v - LEVEL

    shift = 0

    def rows(v, scale=1.0):
        return helper(v) <= scale * shift

    layer = layer_of(rows)
    assert top(layer) == 1
    monkeypatch.setitem(globals(), "LEVEL", 2.0)
    assert top(layer) == 2
    shift = 1
    assert top(layer) == 3
    rows.__defaults__ = (2.0,)
    assert top(layer) == 4
    shift = torch.tensor(0.25)
    assert top(layer) == 2.5


def test_a_captured_tensor_may_be_written_to_or_replaced():
    bound = torch.ones(2)
    layer = layer_of(lambda v: v <= bound)
    assert top(layer) == 1
    bound += 1
    assert top(layer) == 2
    bound = torch.tensor(3.0)
    assert top(layer) == 3


def test_tensors_that_were_one_may_become_two():
    a = b = torch.ones(2)
    layer = layer_of(lambda v: v - a <= b)
    assert top(layer) == 2
    b = 2 * a
    assert top(layer) == 3


def test_an_input_may_lose_its_batch():
    layer = layer_of(lambda v, bound: v <= bound, inputs={"x": (2,), "bound": ()})
    assert top(layer, torch.ones(3)) == 1 and top(layer, torch.tensor(2.0)) == 2


def test_the_same_code_may_serve_other_variables():
    def rows(v):
        return v <= 1

    for variables in ({"v": (2,), "u": ()}, {"u": (), "v": (2,)}):
        problem = ConvexProblem(
            lambda v, u: (v - 5).square().sum() + (u - 5) ** 2, rows, variables=variables
        )
        found = GPDCMLayer(problem).solve().variables
        assert_close((found["v"], found["u"]), (torch.ones(2), torch.tensor(5.0)))


def test_whatever_a_function_reads_is_read_at_every_call(monkeypatch):
    def settings(): ...

    state, box, tensor = types.SimpleNamespace(), [0.0], torch.ones(())
    spellings = (
        lambda v: v <= state.real,
        lambda v: v <= box[0],
        lambda v: v <= tensor.level,
        lambda v: v <= tensor.gamma,
        lambda v: v <= settings.gamma,
        lambda v: v <= math.tau,
        lambda v: v <= torch.gamma,
        lambda v: v <= tensor.item(),
        lambda v: v <= 1 * tensor,
    )
    layers = [*map(layer_of, spellings)]
    for level in (1.0, 2.0):
        state.real = box[0] = tensor.level = tensor.gamma = settings.gamma = level
        monkeypatch.setattr(math, "tau", level)
        monkeypatch.setattr(torch, "gamma", level, raising=False)
        tensor.fill_(level)
        assert [top(layer) for layer in layers] == [level] * len(layers)


def test_side_effects_still_happen():
    seen = None

    def rows(v):
        nonlocal seen
        seen = 1
        return v <= 1

    layer = layer_of(rows)
    for _ in range(3):
        seen = None
        layer(torch.ones(2))
        assert seen == 1


def test_no_tensor_is_kept():
    def solved():
        bound = torch.ones(2)
        assert top(layer_of(lambda v: v <= bound)) == 1
        return weakref.ref(bound)

    kept = solved()
    gc.collect()
    assert kept() is None


def test_a_mask_may_change_its_count():
    mask = torch.tensor([False, True])
    layer = layer_of(lambda v: v[mask] <= 1)
    assert top(layer) == 9
    mask[0] = True
    assert top(layer) == 1


def test_a_term_may_change_or_be_replaced():
    layer = layer_of(None, sets={"v": (box := prox.Box(0.0, 1.0))})
    assert top(layer) == 1
    box.upper = 2.0
    assert top(layer) == 2
    box.upper = torch.tensor(3.0)
    assert top(layer) == 3
    layer.problem.primal = prox.Simplex(1.0)
    assert top(layer) == 0.5


def test_a_param_that_is_also_captured_gets_both_gradients():
    b = torch.nn.Parameter(torch.ones(2))
    layer = layer_of(lambda v, a: v - a <= b, params={"a": b})
    for _ in range(2):
        assert_close(torch.autograd.grad(layer(torch.full((2,), 9.0)).sum(), b)[0], 2 * b)


def test_options_may_change():
    layer = layer_of(lambda v: v.norm() <= 2**0.5)
    for layer.method in ("auto", "sparse", "curvature", "sparse"):
        assert top(layer) == 1
        assert layer.method in ("auto", layer.solve(torch.ones(2)).method)


def test_shared_work_is_repeated_with_its_gradients_and_without_the_function(monkeypatch):
    L, parts = torch.randn(2, 2, requires_grad=True), {"A": [torch.rand(3, 2).to_sparse()]}

    def rows(v):
        return [(L @ L.T).exp() @ v <= L.shape[0], parts["A"][0] @ v <= 1]

    def results(layer):
        v = layer(torch.full((3, 2), 9.0))
        return v, torch.autograd.grad(v.sum(), L)

    results(layer := layer_of(rows))
    with torch.no_grad():
        L += 0.1
        parts["A"][0].values().mul_(2)
    expected = results(layer_of(rows))
    monkeypatch.setattr(_recall, "probe", None)
    assert_close(results(layer), expected)


def test_shared_work_may_send_the_function_another_way():
    t = torch.tensor([1.0, -1.0])
    spellings = (
        lambda v: v <= (1 if t[1] < 0 else 2),
        lambda v: v <= len(t[t > 0]),
        lambda v: v <= sum(1 for _ in t[t > 0]),
        lambda v: v <= round(float(t[1] + 3) / 2),
    )
    layers = [*map(layer_of, spellings)]
    assert all(top(layer) == 1 for layer in layers)
    t[1] = 1
    assert all(top(layer) == 2 for layer in layers)


@pytest.mark.parametrize("method", ["curvature", "sparse"])
def test_a_sparse_matrix_may_change_its_pattern(method):
    parts = [torch.tensor([[1.0, 0]]).to_sparse()]
    layer = layer_of(lambda v: parts[0] @ v <= 1)
    layer.method = method
    assert top(layer) == 1
    parts[0] = torch.tensor([[0, 1.0]]).to_sparse()
    assert top(layer) == 9


def test_a_list_that_the_function_changes_is_changed_at_every_call():
    seen, last = [], [torch.ones(())]

    def count(v):
        seen.append(1)
        return v <= 1

    def replace(v):
        last[0] = last[0] * 1
        return v <= 1

    counting, replacing = layer_of(count), layer_of(replace)
    for _ in range(3):
        seen.clear()
        before = last[0]
        assert top(counting) == 1 == top(replacing)
        assert len(seen) >= 2 and last[0] is not before
