import os
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import lightning as L
import pytest
import torch
from lightning_model import QUIET, Model, one_step, samples
from problems import projection_layer
from torch.testing import assert_close
from torch.utils.data import DataLoader

from torchgpd.lightning import SolverMonitor

HERE = Path(__file__).parent


@pytest.fixture(autouse=True)
def float32_in_a_scratch_folder(seeded_float64, tmp_path, monkeypatch):
    torch.set_default_dtype(torch.float32)
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("precision", ["32-true", "bf16-mixed", "64-true"])
def test_fit_validate_test_and_predict(precision):
    model, loader = Model(), DataLoader(samples(), 8)
    trainer = L.Trainer(max_epochs=5, precision=precision, callbacks=[SolverMonitor()], **QUIET)
    (before,) = trainer.validate(model, loader, verbose=False)
    trainer.fit(model, loader, loader)
    assert trainer.callback_metrics["train/layer/converged"] == 1
    (after,) = trainer.test(model, loader, verbose=False)
    assert after["loss"] < 0.9 * before["loss"]
    assert after["test/layer/converged"] == before["val/layer/converged"] == 1
    assert after["test/layer/residual"] <= 1e-5 and 1 <= after["test/layer/steps"] < 20
    assert torch.cat(trainer.predict(model, loader)).shape == (16, 4)


def test_the_monitor_counts_failures_over_the_whole_epoch():
    trainer = L.Trainer(callbacks=[SolverMonitor()], logger=False, **QUIET)
    (metrics,) = trainer.validate(Model(), DataLoader(samples(True), 5), verbose=False)
    assert metrics["val/layer/converged"] == 0.5 and metrics["val/layer/residual"] > 1e-3


def test_resuming_equals_not_stopping():
    loader, whole, resumed = DataLoader(samples(), 8), Model(), Model(seed=1)
    L.Trainer(max_epochs=4, **QUIET).fit(whole, loader)
    trainer = L.Trainer(max_epochs=2, **QUIET)
    trainer.fit(Model(), loader)
    L.Trainer(max_epochs=4, **QUIET).fit(
        resumed, loader, ckpt_path=trainer.checkpoint_callback.best_model_path
    )
    assert_close(resumed.state_dict(), whole.state_dict())


def test_the_checkpoint_of_release_0_1_loads_and_resumes():
    """Never regenerate the fixture: it stands for what users have stored."""
    path = HERE / "fixtures" / "release_0_1.ckpt"
    model = Model.load_from_checkpoint(path, seed=1)
    assert_close(model(samples()), torch.load(path)["outputs"], atol=1e-4, rtol=0)
    trainer = L.Trainer(max_epochs=3, **QUIET)
    trainer.fit(model, DataLoader(samples(), 8), ckpt_path=path)
    assert trainer.global_step == 6


@pytest.mark.slow
def test_two_cold_processes_give_the_gradients_of_one_whether_or_not_a_rank_fails(tmp_path):
    env = os.environ | {
        "NUMBA_CACHE_DIR": str(tmp_path / "cache"),
        "MASTER_ADDR": "127.0.0.1",
        "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo",
    }

    def notices(*arguments):
        command = [sys.executable, *arguments]
        result = subprocess.run(command, capture_output=True, text=True, timeout=400, env=env)
        assert result.returncode == 0, result.stderr
        return result.stderr.count("compiling the CPU engine")

    assert 1 <= notices(HERE / "lightning_model.py", tmp_path) <= 2
    torch.set_default_dtype(torch.float64)
    for infeasible in (False, True):
        gradients, converged, _ = one_step(1, infeasible)
        assert converged == 1 - infeasible / 2 and all(gradient.any() for gradient in gradients)
        for rank in (0, 1):
            assert_close(torch.load(tmp_path / f"{rank}-{infeasible}.pt"), [gradients, converged])
    another = (
        "from torchgpd import *; problem = SaddleProblem(lambda v: 1 - v, 7, f=lambda v: v @ v);"
        "assert abs(GPDCMLayer(problem, engine='compiled')().sum() - 7) < 1e-4"
    )
    assert notices("-c", another) == 0


def logged_by_hand(model, calls):
    """The dtypes that the monitor gathers in one training batch, and the keys that it logs."""
    sent, keys, monitor = [], [], SolverMonitor()
    model.device, model.log = torch.device("cpu"), lambda key, *_, **__: keys.append(key)
    strategy = SimpleNamespace(all_gather=lambda x: (sent.append(x.dtype), x)[1])
    trainer = SimpleNamespace(strategy=strategy)
    monitor.on_train_batch_start(trainer, model)
    if calls:
        model(torch.ones(2))
    monitor.on_train_batch_end(trainer, model)
    return sent, keys


def test_a_rank_that_skips_the_layer_gathers_the_same_dtype():
    model = torch.nn.Sequential(projection_layer(2, 3))
    assert logged_by_hand(model, True)[0] == logged_by_hand(model, False)[0] != []


def test_compiling_a_submodule_does_not_change_the_keys():
    inner = torch.nn.Sequential(projection_layer(2, 3))
    expected = logged_by_hand(torch.nn.Sequential(inner), True)[1]
    with torch.compiler.set_stance("force_eager"):
        found = logged_by_hand(torch.nn.Sequential(torch.compile(inner)), True)[1]
    assert found == expected != []
