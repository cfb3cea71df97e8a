import gc
import os
from pathlib import Path

import pytest
import torch
from hypothesis import HealthCheck, settings

from torchgpd import GPDCMLayer

#: A test with one of these among its parameters runs on the torch engine whatever the default.
TORCH_ONLY = ("matrix_free", "paper", "arrow_hurwicz", "pdhgm", "unroll")

settings.register_profile(
    "quick",
    max_examples=20,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")
# Test workers and the scripts that they start share the cores.
torch.set_num_threads(1)
os.environ["OMP_NUM_THREADS"] = "1"
os.environ["PYTHONPATH"] = os.pathsep.join(
    str(Path(__file__).parents[1] / folder) for folder in ("", "tests", "benchmarks")
)


def pytest_addoption(parser):
    parser.addoption("--second-device", action="store_true", help="see tests/second_device.py")


def pytest_configure(config):
    if config.getoption("--second-device"):
        import second_device

        second_device.register()


def pytest_generate_tests(metafunc):
    if "other_device" in metafunc.fixturenames:
        names = ["second"] * metafunc.config.getoption("--second-device")
        metafunc.parametrize("other_device", names + ["cuda"] * torch.cuda.is_available())


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Drop the runs that would repeat another, and mark those on the torch engine as slow."""
    kept = []
    for item in items:
        params = getattr(getattr(item, "callspec", None), "params", {})
        words, named = repr(list(params.values())), params.get("engine") == "torch"
        only_torch = any(repr(x) in words for x in TORCH_ONLY)
        if named and (only_torch or item.get_closest_marker("once")):
            continue
        if (named or only_torch) and "other_device" not in params:
            item.add_marker("slow")
        kept.append(item)
    items[:] = kept


def pytest_collection_finish():
    gc.freeze()  # Or else every full collection walks all that the imports have made.
    gc.set_threshold(20_000)  # Graphs are many small objects that live on.


@pytest.fixture(autouse=True)
def seeded_float64():
    torch.manual_seed(0)
    torch.set_default_dtype(torch.float64)
    yield
    torch.set_default_dtype(torch.float32)


@pytest.fixture(params=["cpu", *(["cuda"] if torch.cuda.is_available() else [])])
def device(request):
    """Runs the test with this as the default device."""
    with torch.device(request.param):
        yield torch.device(request.param)


@pytest.fixture(params=["auto", "torch"])
def engine(request, monkeypatch):
    """Runs the test with this as the default engine. "auto" is the compiled one where it can be."""
    monkeypatch.setitem(GPDCMLayer.__init__.__kwdefaults__, "engine", request.param)
    return request.param
