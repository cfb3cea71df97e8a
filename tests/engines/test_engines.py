"""The choice of an engine, and the compiled one in the places where users run it."""

import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import planted
import pytest
import torch
from kinked import KINKED
from problems import FAMILIES, nearest, no_rows, projection_layer, value_and_gradients
from processes import python
from torch.testing import assert_close
from torch.utils.data import DataLoader

import torchgpd
from torchgpd import GPDCMLayer, NonlinearProblem, SaddleProblem
from torchgpd.prox import Prox

NOTICE = "torchgpd: compiling"


@pytest.fixture
def two_threads():
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(1)


def solved(problem, data, **options):
    """v, and the gradients of sum(v^2)."""
    data = {name: x.detach().requires_grad_() for name, x in data.items()}
    solution = GPDCMLayer(problem, **options).solve(**data)
    assert solution.engine == options["engine"]
    return solution.v.detach(), *torch.autograd.grad(solution.v.square().sum(), [*data.values()])


def test_the_default_on_a_cpu_is_compiled():
    assert projection_layer().solve(torch.randn(4)).engine == "compiled"


@pytest.mark.parametrize(
    "option",
    [
        {"method": "matrix_free"},
        {"method": "pdhgm"},
        {"early_exit": False},
        {"backward": "unroll"},
    ],
    ids=str,
)
def test_an_option_that_only_torch_serves(option):
    x, given = torch.randn(4), {"iterations": 2, "on_failure": "ignore", **option}
    assert projection_layer(**given).solve(x).engine == "torch"
    with pytest.raises(ValueError, match=next(iter(option))):
        projection_layer(engine="compiled", **given)(x)


@pytest.mark.parametrize("early_exit", [True, False])
def test_inner_iterations_is_accepted_and_changes_nothing(early_exit):
    x, layer = torch.randn(5, 4), projection_layer(iterations=20, early_exit=early_exit)
    expected, layer.inner_iterations = layer(x), 1
    assert_close(layer(x), expected, atol=0, rtol=0)


def test_a_term_of_the_users_own():
    class Capped(Prox):
        def prox(self, x, step):
            return x.clamp(max=1)

    problem = SaddleProblem(no_rows, 2, f=nearest, primal=Capped(), inputs={"x": (2,)})
    assert GPDCMLayer(problem).solve(torch.randn(2)).engine == "torch"
    with pytest.raises(ValueError, match="term of your own"):
        GPDCMLayer(problem, engine="compiled")(torch.randn(2))


def test_an_unknown_engine():
    with pytest.raises(ValueError, match="engine"):
        projection_layer(engine="numba")


@pytest.mark.parametrize("name", FAMILIES)
def test_the_engines_agree(name):
    problem, data = FAMILIES[name].build(4)
    found, expected = (solved(problem, data, engine=x) for x in ("compiled", "torch"))
    assert_close(found[0], expected[0], atol=1e-7, rtol=1e-7)
    assert_close(found[1:], expected[1:], atol=1e-5, rtol=1e-5)


def assert_same_steps(problem, data):
    """Linear systems along a path are solved to 1e-6, and each engine errs in its own way."""
    compiled, batched = (
        GPDCMLayer(problem, engine=x).solve(**data, history=True) for x in ("compiled", "torch")
    )
    assert (compiled.iterations - batched.iterations).abs().max() <= 1
    for found, expected in zip(compiled.history.v, batched.history.v):
        assert_close(found, expected, atol=1e-4, rtol=0)
    assert_close(compiled.v, batched.v, atol=1e-9, rtol=0)


# The nuclear norm is a cone on one engine, and a proximal map on the other.
@pytest.mark.parametrize("name", sorted({*FAMILIES, *KINKED} - {"completion"}))
def test_the_engines_take_the_same_steps(name):
    assert_same_steps(*(FAMILIES | KINKED)[name].build(3))


def test_they_do_so_without_convexity():
    problem = NonlinearProblem(
        lambda v, x: (v - x).square().sum() + (3 * v).sin().sum(),
        lambda v: [(v - 0.5).square().sum() == 2, v >= -1],
        variables={"v": (4,)},
        inputs={"x": (4,)},
    )
    assert_same_steps(problem, {"x": torch.randn(3, 4)})


@pytest.mark.parametrize("method", ["curvature", "sparse"])
@pytest.mark.parametrize("name", FAMILIES)
def test_neither_threads_nor_neighbours_change_an_answer(name, method, two_threads):
    problem, data = FAMILIES[name].build(16)
    options = {"engine": "compiled", "method": method}
    together = solved(problem, data, **options)
    torch.set_num_threads(1)
    assert_close(solved(problem, data, **options), together, atol=1e-12, rtol=1e-12)
    alone = solved(problem, {key: x[5:6] for key, x in data.items()}, **options)
    assert_close(alone, tuple(x[5:6] for x in together), atol=1e-9, rtol=1e-9)


@pytest.mark.parametrize("sides", [("box", "nonnegative"), ("free", "simplex")], ids=" ".join)
def test_rare_planted_problems(sides):
    """Among them are rows that seem to disagree at the start, and paths that restart in vain."""
    for number, case in enumerate(planted.cases()):
        if (case.primal, case.dual, case.hardship, case.dtype) == (*sides, "all", torch.float64):
            torch.set_default_dtype(torch.float32)  # As in the benchmark, for the same draws.
            tally = planted.judge(case, 900, 70_000 + number, engine="compiled")
            assert tally["wrong value"] == tally["diverging"] == 0


def test_from_several_threads(two_threads):
    layer, xs = projection_layer(), 3 * torch.randn(12, 200, 4)
    expected = [value_and_gradients(layer, x) for x in xs]
    with ThreadPoolExecutor(4) as pool:
        assert_close(list(pool.map(lambda x: value_and_gradients(layer, x), xs)), expected)


@pytest.mark.skipif(sys.platform != "linux", reason="needs fork")
def test_in_a_forked_worker(two_threads):
    layer, xs = projection_layer().requires_grad_(False), 3 * torch.randn(4, 200, 4)
    expected = [layer(x) for x in xs]  # The parent's threads are running before it forks.
    loader = DataLoader(
        xs, None, collate_fn=layer, num_workers=2, multiprocessing_context="fork", timeout=100
    )
    assert_close(list(loader), expected)


@pytest.mark.skipif(sys.platform == "win32", reason="needs signals")
@pytest.mark.slow
def test_ctrl_c():
    code = """
import os, signal, threading
assert layer().solve(x).engine == "compiled"
threading.Timer(0.5, os.kill, (os.getpid(), signal.SIGINT)).start()
signal.signal(signal.SIGINT, signal.default_int_handler)
try:
    layer(iterations=10**12, tol=0)(x)
except KeyboardInterrupt:
    print(layer()(x).tolist())
"""
    assert python(code).stdout == "[0.0, 1.0, 1.0]\n"


@pytest.mark.skipif(sys.platform == "win32", reason="needs signals")
@pytest.mark.slow
def test_after_ctrl_c_the_process_waits_for_its_threads():
    """One that frees a tensor while Python shuts down aborts the process."""
    code = """
import os, signal, time
from torchgpd._parallel import in_thread
def work():
    time.sleep(0.2)
    os.kill(os.getpid(), signal.SIGINT)
    time.sleep(2)
    print("finished")
signal.signal(signal.SIGINT, signal.default_int_handler)
try:
    in_thread(work)()
except KeyboardInterrupt:
    print("interrupted")
"""
    assert python(code).stdout == "interrupted\nfinished\n"


@pytest.mark.slow
def test_without_numba():
    code = """
import sys
sys.modules["numba"] = None
solution = layer().solve(x)
assert solution.engine == "torch" and torch.allclose(solution.v, x.clamp(max=1))
try:
    layer(engine="compiled")(x)
except ValueError as error:
    print(error)
"""
    assert "Numba" in python(code).stdout


@pytest.mark.slow
def test_a_read_only_install_whose_every_access_is_checked(tmp_path):
    """A file stands where each folder for a cache would, which stops even root."""
    package = tmp_path / "torchgpd"
    shutil.copytree(
        Path(torchgpd.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__")
    )
    for folder in {file.parent for file in package.rglob("*.py")}:
        (folder / "__pycache__").touch()
    nowhere = package / "__pycache__" / "below"
    code = """
import planted
torch.set_default_dtype(torch.float64)
print(torchgpd.__file__)
cases = [x for x in planted.cases() if x.hardship == "all" and x.dtype == torch.float64]
for case, method in zip(cases, ["curvature", "sparse", "sparse"] * len(cases)):
    tally = planted.judge(case, 3, 0, engine="compiled", method=method)
    assert tally["converged"] and not tally["wrong value"], case
"""
    result = python(
        code,
        cwd=tmp_path,
        HOME=nowhere,
        XDG_CACHE_HOME=nowhere,
        NUMBA_CACHE_DIR="",
        NUMBA_BOUNDSCHECK=1,
        PYTHONPATH=Path(planted.__file__).parent,
    )
    assert result.stdout.startswith(str(package)) and result.stderr.count(NOTICE) == 1
    assert not list(tmp_path.rglob("*.nbi"))


@pytest.mark.slow
def test_a_later_process_loads_the_engine_and_no_compiler_of_torchs():
    assert projection_layer().solve(torch.ones(4)).engine == "compiled"
    loaded = "import sys; print(sorted({'sympy', 'torch._dynamo'} & set(sys.modules)))"
    # The oldest torch loads both in `vmap`. The later ones load neither.
    alone = f"import torch; torch.vmap(torch.sin)(torch.ones(1)); {loaded}"
    by_torch = subprocess.check_output([sys.executable, "-c", alone], text=True)
    result = python(
        f"layer()(x.requires_grad_()).sum().backward(); print(x.grad.tolist()); {loaded}"
    )
    assert result.stdout == f"[1.0, 0.0, 0.0]\n{by_torch}" and NOTICE not in result.stderr
