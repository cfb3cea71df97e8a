import os
import re
import runpy
import subprocess
import sys
from pathlib import Path
from unittest import mock

import matplotlib.pyplot as plt
import pytest
import torch

EXAMPLES = Path(__file__).parents[1] / "examples"


def arguments(path, out):
    return [str(path), "--accelerator", "cpu", "--devices", "1", "--out", str(out)]


@pytest.mark.filterwarnings("default::torchgpd.ConvergenceWarning")
@pytest.mark.parametrize("path", sorted(EXAMPLES.glob("*.py")), ids=lambda path: path.stem)
@pytest.mark.slow
def test_a_quick_run_prints_a_result_and_saves_a_plot(path, tmp_path, monkeypatch, capsys):
    """In this process, since importing Lightning takes longer than most of the runs."""
    torch.set_default_dtype(torch.float32)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [*arguments(path, tmp_path), "--quick"])
    with mock.patch.dict(os.environ):  # Lightning leaves its seed there.
        runpy.run_path(str(path), run_name="__main__")
    plt.close("all")
    output = capsys.readouterr().out
    assert re.search("held-out|claim", output) and not re.search(r"\bnan\b", output)
    assert (tmp_path / f"{path.stem}.png").stat().st_size > 5000


@pytest.mark.slow
def test_the_main_example_recovers_b(tmp_path):
    command = [sys.executable, *arguments(EXAMPLES / "learn_coupling.py", tmp_path)]
    result = subprocess.run(command, capture_output=True, text=True, cwd=tmp_path, timeout=400)
    assert result.returncode == 0, result.stderr
    after, before = map(
        float, re.search(r"error of B: ([\d.]+)% .* ([\d.]+)% off", result.stdout).groups()
    )
    assert after < 1 and before > 50
    assert (tmp_path / "learn_coupling.ckpt").exists()
    assert (tmp_path / "learn_coupling.png").stat().st_size > 5000
