"""Test and time the layer on a GPU, and print a report to send to the project.

It runs offline from a checkout, in under eight minutes. It needs torch, NumPy, SciPy, Numba,
Lightning, pytest and Hypothesis; peers join if they are installed. Each part is a process of its
own with a limit on its time, so one that fails or hangs does not stop the rest.
"""

import argparse
import os
import platform
import subprocess
import sys
import tempfile
import time
from importlib.util import find_spec
from pathlib import Path

import torch

ROOT = Path(__file__).parents[1]
#: The seconds that the whole may take. A part may use its share, and what earlier ones left over.
BUDGET = 465


def parts(device: str, out: str) -> list[tuple[str, int, list[str]]]:
    """The title, the share of the time and Python's arguments, for each."""
    # A rehearsal runs the tests on a device that lives in the host's memory.
    tests = ["--second-device"] if device == "cpu" else []
    tests = ["-m", "pytest", "-q", "--tb=short", "tests/test_devices.py", *tests]
    example = ["examples/learn_coupling.py", "--quick", "--no-plot", "--out", out]
    batch = ["--batch", "64"] if device == "cpu" else []
    found = [
        ("The main example", 4, [*example, "--accelerator", device]),
        ("Device tests", 6, tests),
        ("A fixed count in a CUDA graph", 1, ["benchmarks/cuda_graphs.py", "capture", device]),
        ("Its time", 2, ["benchmarks/operations.py", "--times", "--device", device, *batch]),
        ("torch.compile", 3, ["benchmarks/cuda_graphs.py", "compile", device]),
        ("Both engines", 5, ["benchmarks/crossover.py", device]),
    ]
    if all(map(find_spec, ("cvxpylayers", "moreau", "matplotlib"))):
        flags = "--runs", "1", "--peers", "Moreau", "qpth", "--workloads", "dc3", "filter"
        found.append(("Peers", 2, ["benchmarks/peers.py", "--device", device, *flags]))
    return found


def run(title: str, arguments: list[str], seconds: float) -> str:
    """Its output goes straight to ours. Returns how it ended."""
    print(f"\n## {title}\n\n```", flush=True)
    path = os.pathsep.join([str(ROOT), *filter(None, [os.environ.get("PYTHONPATH")])])
    start = time.monotonic()
    try:
        code = subprocess.run(
            [sys.executable, "-u", *arguments],
            cwd=ROOT,
            env=os.environ | {"PYTHONPATH": path},
            stderr=subprocess.STDOUT,
            timeout=seconds,
        ).returncode
        ending = f"failed with exit code {code}" if code else "passed"
    except subprocess.TimeoutExpired:
        ending = "ran out of time"
    print(f"```\n\n{title}: {ending}, {time.monotonic() - start:.0f} s", flush=True)
    return ending


def main() -> None:
    end = time.monotonic() + BUDGET
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", choices=("cuda", "cpu"), default="cuda", help="cpu rehearses")
    device = parser.parse_args().device
    if device == "cuda" and not torch.cuda.is_available():
        parser.error("this torch finds no CUDA device; --device cpu rehearses without one")
    name = torch.cuda.get_device_name() if device == "cuda" else "No GPU"
    print("# torchgpd device report\n\nPlease paste all of this into an issue of the project.\n")
    print(f"{name}; {torch.get_num_threads()} threads; torch {torch.__version__}; ", end="")
    print(f"CUDA {torch.version.cuda}; {platform.platform()}")
    endings = {}
    with tempfile.TemporaryDirectory() as out:
        todo = parts(device, out)
        for i, (title, share, arguments) in enumerate(todo):
            seconds = (end - time.monotonic()) * share / sum(x[1] for x in todo[i:])
            endings[title] = run(title, arguments, seconds)
    print("\n## Summary\n", *(f"- {title}: {x}" for title, x in endings.items()), sep="\n")
    sys.exit(any(x != "passed" for x in endings.values()))


if __name__ == "__main__":
    main()
