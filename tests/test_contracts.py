"""What torch, Python and the other libraries expect of a layer, beyond its results."""

import subprocess
import sys
import textwrap
import threading
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse as sp
import torch
from problems import nearest
from torch._subclasses import FakeTensorMode
from torch.distributed._functional_collectives import AsyncCollectiveTensor
from torch.testing import assert_close

from torchgpd import ConvexProblem, GPDCMLayer, Solution, check
from torchgpd._engines.compiled import _layout
from torchgpd._graph._record import apart

ROOT = Path(__file__).parents[1]
HEAD = """
import torch
from torchgpd import *
def polytope(n, *args, **options):
    problem = ConvexProblem(
        lambda v, x: (v - x).square().sum(), lambda v, A: A @ v <= 1, variables={"v": (n,)},
        inputs={"x": (n,)}, params={"A": torch.nn.Parameter(torch.randn(n, n))})
    return GPDCMLayer(problem, *args, **options)
"""


def output_of(code, before=""):
    command = [sys.executable, "-c", before + HEAD + textwrap.dedent(code)]
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr[-2000:]
    return result.stdout + result.stderr


def half_space(kind=GPDCMLayer):
    shapes = {"variables": {"v": (3,)}, "inputs": {"x": (3,)}}
    return kind(ConvexProblem(nearest, lambda v: v.sum() <= 0, **shapes))


def test_check_under_another_default_device():
    problem, x = half_space().problem, torch.ones(3)
    with torch.device("meta"):
        assert check(problem, x) == []


@pytest.mark.skipif(torch.__version__ < "2.8", reason="the layer is a graph break")
@pytest.mark.parametrize("name", ["solve", "pull_back"])
def test_operators_that_wait_for_the_host_are_kept_out_of_cuda_graphs(name):
    assert torch.Tag.cudagraph_unsafe in getattr(torch.ops.torchgpd, name).default.tags


def test_the_recording_thread_keeps_the_current_cuda_device_and_stream(monkeypatch):
    """On a model of CUDA's state, in which each thread has a device, and a stream on each."""

    class State(threading.local):
        def __init__(self):
            self.device, self.streams = 0, {}

    def set_stream(stream):
        state.device, state.streams[stream[0]] = stream[0], stream

    state = State()
    fakes = {
        "is_initialized": lambda: True,
        "current_device": lambda: state.device,
        "current_stream": lambda device: state.streams.get(device.index, (device.index, "default")),
        "set_device": lambda index: setattr(state, "device", index),
        "set_stream": set_stream,
    }
    for name, fake in fakes.items():
        monkeypatch.setattr(torch.cuda, name, fake)
    state.device, state.streams[1] = 2, (1, "side")
    assert apart(lambda: vars(state), torch.device("cuda", 1)) == vars(state)


@pytest.mark.parametrize("wrap", [AsyncCollectiveTensor, torch.Tensor.to_sparse])
def test_a_cotangent_without_memory_of_its_own(wrap):
    x, weights = torch.rand(2, 3, requires_grad=True), torch.randn(2, 3)
    (found,) = torch.autograd.grad(half_space()(x), x, wrap(weights))
    assert_close(found + 0, weights - weights.mean(1, keepdim=True))


def test_an_input_without_memory_of_its_own():
    x = torch.rand(2, 3)
    assert_close(half_space()(AsyncCollectiveTensor(x)) + 0, x - x.mean(1, keepdim=True))


def test_fake_tensors_give_shapes():
    layer = half_space()
    layer(torch.ones(2, 3))
    with FakeTensorMode():
        x = torch.ones(2, 3, requires_grad=True)
        assert torch.autograd.grad(layer(x).sum(), x)[0].shape == (2, 3)
    assert_close(layer(torch.ones(2, 3)), torch.zeros(2, 3))


def test_solve_runs_the_forward_hooks():
    layer, seen = half_space(), []
    layer.register_forward_pre_hook(lambda _, inputs: -inputs[0])
    layer.register_forward_hook(lambda *call: seen.append(call[2]))
    solution = layer.solve(torch.ones(3), history=True)
    assert isinstance(solution, Solution) and len(seen) == 1 and seen[0] is solution
    assert_close(solution.history.v[-1], -torch.ones(3))


def test_a_subclass_may_call_solve_from_forward():
    class Prices(GPDCMLayer):
        def forward(self, x):
            return self.solve(x).w

    assert_close(half_space(Prices)(torch.ones(3)), torch.ones(1))


def test_the_table_where_numpy_counts_in_int32(monkeypatch):
    """As NumPy 1 does on Windows. The kernels check no index."""
    windows = vars(np) | {"arange": lambda *args, dtype=np.int32: np.arange(*args, dtype=dtype)}
    monkeypatch.setattr(_layout, "np", SimpleNamespace(**windows))
    n = 50_000
    found = _layout._entries(sp.eye_array(n, dtype=bool, format="csr"), {}, n, n)
    assert (found["diagonal_entry"] == np.arange(n)).all()
    assert (found["mirror"] == np.arange(n)).all()


@pytest.mark.skipif(not hasattr(torch.cpu.Stream, "record_event"), reason="FSDP needs a GPU")
@pytest.mark.slow
def test_solve_under_fully_shard(tmp_path):
    output_of(f"""
        import copy
        from torch.distributed.device_mesh import init_device_mesh
        from torch.distributed.fsdp import fully_shard
        torch.set_default_dtype(torch.float64)
        store = torch.distributed.FileStore({str(tmp_path / "store")!r}, 1)
        torch.distributed.init_process_group("gloo", store=store, rank=0, world_size=1)
        plain, x = polytope(4), 3 * torch.randn(5, 4)
        sharded = fully_shard(copy.deepcopy(plain), mesh=init_device_mesh("cpu", (1,)))
        for part in ("v", "w", "value"):
            for layer in (plain, sharded):
                layer.zero_grad()
                getattr(layer.solve(x), part).sum().backward()
            found, expected = (next(layer.parameters()).grad for layer in (sharded, plain))
            torch.testing.assert_close(found.full_tensor(), expected)
        torch.distributed.destroy_process_group()
    """)


@pytest.mark.slow
def test_long_jobs_in_a_thread_that_outlives_the_main_one():
    output = output_of("""
        import threading
        torch.set_num_threads(2)
        def train():
            threading.main_thread().join()
            polytope(150, 300, tol=0)(torch.randn(8, 150))
            polytope(150, method="sparse", engine="torch")(torch.randn(4, 150))
            print("trained")
        threading.Thread(target=train).start()
    """)
    assert "trained" in output, output


@pytest.mark.slow
def test_the_default_engine_and_the_device_tests_need_no_qdldl_and_no_peer():
    paths = [str(ROOT / "tests"), str(ROOT / "benchmarks")]
    blocked = "import sys; sys.modules.update(qdldl=None, cvxpy=None, cvxpylayers=None)\n"
    output_of(
        f"""
        sys.path += {paths}
        import gpu, test_devices
        for method in ("curvature", "sparse"):
            assert polytope(3, method=method).solve(torch.randn(3)).converged
        """,
        blocked,
    )
