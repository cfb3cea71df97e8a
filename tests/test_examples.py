import re
import subprocess
import sys
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).parents[1] / "examples"


def run(path, out, *flags):
    command = [sys.executable, path, "--accelerator", "cpu", "--devices", "1", "--out", out, *flags]
    result = subprocess.run(command, capture_output=True, text=True, cwd=out, timeout=400)
    assert result.returncode == 0, result.stderr
    assert (out / f"{path.stem}.png").stat().st_size > 5000
    return result.stdout


@pytest.mark.parametrize("path", sorted(EXAMPLES.glob("*.py")), ids=lambda path: path.stem)
def test_a_quick_run_prints_a_result_and_saves_a_plot(path, tmp_path):
    output = run(path, tmp_path, "--quick")
    assert re.search("held-out|claim", output) and not re.search(r"\bnan\b", output)


def test_the_main_example_recovers_b(tmp_path):
    output = run(EXAMPLES / "learn_coupling.py", tmp_path)
    after, before = map(
        float, re.search(r"error of B: ([\d.]+)% .* ([\d.]+)% off", output).groups()
    )
    assert after < 1 and before > 50
    assert (tmp_path / "learn_coupling.ckpt").exists()
