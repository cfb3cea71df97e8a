"""The graph of a function, batched and differentiated, against plain eager torch."""

import gc
import linecache
import random

import pytest
import torch
import torch.nn.functional as F
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.testing import assert_close

from torchgpd import GPDCMLayer, SaddleProblem
from torchgpd._batch import _structure
from torchgpd._batch._batch import Batch
from torchgpd._batch._bind import bind


def written(x, c):
    out = torch.zeros_like(x)
    first = out + 1
    out[0], out[2:4] = x[1].exp(), c["a"][:2] * x[:2]
    out[1::2] += x[::2]
    view = out.view(2, 3)
    view.mul_(2)
    return out - first


def frozen(x, c):
    with torch.no_grad():
        scale = c["a"] * c["b"]
    return x * scale + c["a"].detach() * c["a"]


def rollout(x, c):
    level, levels = torch.zeros_like(x[0]), []
    for t in range(6):
        level += x[t] * c["s"]
        levels.append(level * 1)
    return torch.stack(levels)


def written_at(x, c):
    out = x.clone()
    out[c["index"][0]] = c["s"]
    out[c["position"]] *= 2
    return out


def spd(x):
    M = x.view(2, 3)
    return M @ M.T + torch.diag(torch.tensor([1.0, 2.0]))


# Each takes a vector of 6 entries and the data, and gives another.
OPERATIONS = [
    *(lambda x, c, f=f: f(x) for f in (torch.sin, torch.tanh, torch.sigmoid, torch.erf, F.gelu)),
    *(lambda x, c, f=f: f(x) for f in (F.softplus, F.silu, F.elu, F.logsigmoid, F.mish)),
    *(lambda x, c, f=f: f(x, 0) for f in (torch.softmax, torch.log_softmax, torch.cumsum)),
    *(lambda x, c, f=f: f(x, 0) for f in (torch.logcumsumexp, torch.cumprod)),
    lambda x, c: x * c["a"] + c["b"] / 2 - c["s"],
    lambda x, c: 1 - x**2 / (2 + c["a"] ** 2),
    lambda x, c: torch.addcmul(c["b"], x, x, value=c["number"]),
    lambda x, c: torch.lerp(x, c["a"], c["s"]),
    lambda x, c: torch.where(c["a"] > 0, x, x.cos()) + (c["b"] > 0) * 0.1,
    lambda x, c: x.masked_fill(c["a"] > 0, 0.5) + x.masked_fill(c["b"] > 0, c["s"]),
    lambda x, c: c["M"] @ x,
    lambda x, c: x @ c["M"].exp().T / 6,
    lambda x, c: F.linear(x, c["M"], c["a"]),
    lambda x, c: torch.addmm(c["s"], x.view(3, 2), c["M"][:2, :2], beta=2, alpha=0.5).flatten(),
    lambda x, c: (c["M"][:2, :2] @ x.view(2, 3)).T.reshape(6),
    lambda x, c: torch.einsum("gij,gj->gi", c["M"].view(2, 3, 6)[..., :3], x.view(2, 3)).ravel(),
    lambda x, c: torch.outer(x, c["a"]).mean(0) + x.dot(c["b"]),
    lambda x, c: torch.outer(x, x).triu().sum(1) / 6 + torch.diag(x).trace(),
    lambda x, c: (
        x * x[:4].view(2, 2).trace() + torch.ones(6).index_fill(0, torch.tensor([1]), x[0])
    ),
    lambda x, c: torch.kron(x[:2], x[3:]),
    lambda x, c: torch.linalg.cross(x.view(2, 3), c["a"].view(2, 3)).flatten(),
    lambda x, c: x.flip(0) + x.roll(2) + x[:2].repeat(3) + x[:3].repeat_interleave(2),
    lambda x, c: torch.cat([x[4:], x[:0], x[-5:-1]]) + F.pad(x.diff(), (1, 0), value=0.3),
    lambda x, c: torch.stack([a * b for a, b in zip(x, c["a"])]),
    lambda x, c: torch.cat(x.split([1, 5])[::-1]) + torch.cat(x.chunk(4)),
    lambda x, c: x.view(1, 2, 3).permute(2, 0, 1).squeeze().transpose(-1, 0).reshape(-1),
    lambda x, c: x.unfold(0, 3, 3).flatten() + x[None].expand(4, 6).sum(0),
    lambda x, c: x[c["index"]] + x.gather(0, c["index"]) + x.index_select(0, c["index"]),
    lambda x, c: x.index_add(0, c["index"], x) + x.scatter_add(0, c["index"], c["a"]),
    lambda x, c: x[[5, 0, 0, 2, 1, 3]] + x[c["mask"]].sum() + x[c["position"]],
    lambda x, c: F.one_hot(c["index"], 6).to(x.dtype) @ x,
    lambda x, c: x + F.cross_entropy(x.view(2, 3), c["index"][:2] % 3),
    lambda x, c: F.mse_loss(x, c["a"], reduction="none") + F.huber_loss(x, c["b"]),
    lambda x, c: x.view(2, 3).logsumexp(1).repeat(3) + x.var() + (x + 3).norm(),
    lambda x, c: F.layer_norm(x + c["a"], (6,), c["b"]),
    lambda x, c: F.conv1d(x.view(1, 1, 6), c["a"][:3].view(1, 1, 3), padding=1).flatten(),
    lambda x, c: F.avg_pool1d(x.view(1, 1, 6), 3, 1, 1).flatten(),
    lambda x, c: torch.fft.ifft(torch.fft.fft(x) * torch.fft.fft(c["a"])).real,
    lambda x, c: x * torch.logdet(spd(x)) + torch.linalg.cholesky(spd(x)).sum(),
    lambda x, c: torch.linalg.solve(spd(x), c["a"].view(2, 3)).flatten() + spd(x).inverse().sum(),
    lambda x, c: x + torch.tensor([c["number"], 0, 1, 2, 3, 4]) + torch.arange(6) * x,
    lambda x, c: c["sparse"] @ x + x @ c["sparse"],
    written,
    lambda x, c: written(x * c["a"], c),
    lambda x, c: torch.diagonal_scatter(c["M"], (x * c["a"]).exp()).sum(0),
    frozen,
    rollout,
    written_at,
    lambda x, c: x * x[c["index"][0]] + c["M"][c["index"][1]] + c["M"][:, c["index"][2]],
    lambda x, c: x + c["M"][c["index"][0], c["position"]] * x[None][0, [c["position"]]],
    lambda x, c: x * x[c["a"].argmax()] + x[-1 - c["index"][3]],
    lambda x, c: x * c["index"].to(x.dtype) + (c["a"] > 0).long() + (3 * c["b"]).int() * x,
    lambda x, c: x.double().mul(c["a"].type_as(x)).add_(c["index"]).div_(4),
    lambda x, c: (
        (c["M"][:2, :2] @ x.view(3, 2, 1)).flatten() * (x.view(3, 1, 2) @ c["M"][:2, :2]).flatten()
    ),
    lambda x, c: x + torch.bmm(x.view(1, 2, 3).expand(2, 2, 3), c["M"].view(2, 3, 6)).sum((0, 1)),
    lambda x, c: x + (30 * x).masked_fill(c["mask"], -torch.inf).logsumexp(0) / 30,
]


def draw(batched, size):
    shapes = {"a": (6,), "b": (6,), "s": (), "M": (6, 6)}
    data = {name: torch.randn(size * (name in batched) + shape) for name, shape in shapes.items()}
    return data | {"index": torch.randint(6, (*size * ("index" in batched), 6))}


def compare(steps, batched, seed):
    torch.manual_seed(seed)
    captured = {}

    def phi(v, a, b, s, M, index):
        data = {"a": a, "b": b, "s": s, "M": M, "index": index} | captured
        for step in steps:
            v = step(v, data)
            v = v / (1 + v.square().mean())
        return v

    inputs = {"a": (6,), "b": (6,), "s": (), "M": (6, 6), "index": (6,)}
    problem = SaddleProblem(phi, 6, inputs=inputs)
    for size in (3, 1, 2):
        data, v, w = draw(batched, (size,)), torch.randn(size, 6), torch.randn(size, 6)
        captured["mask"], captured["position"] = torch.randperm(6) < 3, torch.randint(6, ())
        captured["number"] = 1.5 if size > 1 else 2.5
        captured["sparse"] = torch.randn(6, 6).relu().to_sparse()
        reals = [x.requires_grad_() for x in data.values() if x.is_floating_point()]
        call = bind(problem, (), data, (v, w))

        def sample(v, i, data=data):
            return phi(v, **{name: x[i] if name in batched else x for name, x in data.items()})

        functional = torch.autograd.functional
        values = torch.stack([sample(v[i], i) for i in range(size)])
        J = [functional.jacobian(lambda v, i=i: sample(v, i), v[i]) for i in range(size)]
        H = [functional.hessian(lambda v, i=i, w=w: w[i] @ sample(v, i), v[i]) for i in range(size)]
        with torch.no_grad():
            batch = Batch.of(call.structure, call.tensors, call.batched, size)
            matrices = batch.matrices(v, w)
            assert_close(batch.first_order(v, w).phi, values)
            assert_close(matrices.J.transposed.mT.expand(size, 6, 6), torch.stack(J))
            assert_close(matrices.H.transposed.expand(size, 6, 6), torch.stack(H))
        batch = Batch.of(call.structure, call.tensors, call.batched, size, differentiable=True)
        tie = sum(x.sum() for x in reals)
        found, expected = (
            torch.autograd.grad((w * x).sum() + tie, reals)
            for x in (batch.first_order(v, w).phi, values)
        )
        assert_close(found, expected)


@pytest.mark.parametrize("batched", [(), ("a", "b", "s", "M", "index")], ids=["shared", "batched"])
@pytest.mark.parametrize("number", range(len(OPERATIONS)))
@pytest.mark.slow
def test_each_operation(number, batched):
    compare([OPERATIONS[number]], batched, number)


@settings(max_examples=40)
@given(st.integers(0, 10**6))
@pytest.mark.slow
def test_drawn_functions_whose_data_changes_between_calls(seed):
    rng = random.Random(seed)
    batched = [name for name in ("a", "b", "s", "M", "index") if rng.random() < 0.5]
    compare(rng.choices(OPERATIONS, k=3), batched, seed)


@pytest.mark.slow
def test_graphs_that_are_dropped_leave_nothing_behind():
    weight = 1.0
    problem = SaddleProblem(
        lambda v: v - 1, 2, f=lambda v, x: weight * (v - x).square().sum(), inputs={"x": (2,)}
    )
    layer, x, counts = GPDCMLayer(problem), torch.randn(2, requires_grad=True), []
    for steps in (70, 40):  # The first round fills the caches.
        for _ in range(steps):
            weight += 0.01
            layer(x).sum().backward()
        for _ in range(8):  # Each pass stops tracking one more level of tuples of constants.
            gc.collect()
        counts.append(len(gc.get_objects()) + len(linecache.cache))
    assert counts[1] - counts[0] < 40


def test_edges_that_are_read_from_a_tensor_build_one_graph(monkeypatch):
    edges, built = torch.tensor([[0, 1], [1, 2]]), []
    build = _structure.build_form
    monkeypatch.setattr(_structure, "build_form", lambda *x: built.append(x) or build(*x))
    problem = SaddleProblem(
        lambda v: torch.stack([v[i] - v[j] for i, j in edges]),
        3,
        f=lambda v, x: (v - x).square().sum(),
        inputs={"x": (3,)},
    )
    for _ in range(3):
        assert_close(GPDCMLayer(problem)(torch.tensor([3.0, 2, 1])), torch.full((3,), 2.0))
    assert len(built) == 1
