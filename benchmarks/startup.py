"""Time what happens once: compiling the engine, loading it, `torch.compile` and an export.

Each runs in a new process, and the import of torch is not counted.
"""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

LAYER = """
from torchgpd import ConvexProblem, GPDCMLayer
problem = ConvexProblem(
    lambda v, x: (v - x).square().sum(),
    lambda v, B: torch.exp(B @ v) <= 2,
    variables={{"v": ({n},)}},
    inputs={{"x": ({n},)}},
    params={{"B": torch.nn.Parameter(torch.randn(5, {n}))}},
)
"""
SNIPPET = """
net = torch.nn.Sequential(torch.nn.Linear(32, 10), GPDCMLayer(problem))
net(torch.randn(64, 32)).sum().backward()
"""
MODEL = """
net = torch.nn.Sequential(torch.nn.Linear(8, 3), {middle}, torch.nn.Linear(3, 1))
torch.compile(net, fullgraph=True)(torch.randn(16, 8)).sum().backward()
"""
EXPORT = """
fixed = GPDCMLayer(problem, 20, early_exit=False, on_failure="ignore")
torch.export.save(torch.export.export(fixed, (torch.randn(2, 4),), strict=False), "layer.pt2")
torch.export.load("layer.pt2").module()(torch.randn(2, 4))
"""
#: The first fills Numba's cache for the rest. Inductor's is always empty.
CASES = {
    "The README's snippet, cold": LAYER.format(n=10) + SNIPPET,
    "The same in a later process": LAYER.format(n=10) + SNIPPET,
    "torch.compile without the layer": MODEL.format(middle="torch.nn.Identity()"),
    "With it": LAYER.format(n=3) + MODEL.format(middle="GPDCMLayer(problem)"),
    "Export, save and load": LAYER.format(n=4) + EXPORT,
}


def seconds(code: str, numba_cache: Path) -> float:
    timed = f"import time, torch\nt = time.perf_counter()\n{code}\nprint(time.perf_counter() - t)"
    with tempfile.TemporaryDirectory() as folder:
        caches = {"NUMBA_CACHE_DIR": str(numba_cache), "TORCHINDUCTOR_CACHE_DIR": folder}
        output = subprocess.check_output(
            [sys.executable, "-c", timed], cwd=folder, env=os.environ | caches, text=True
        )
    return float(output.split()[-1])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=3)
    args = parser.parse_args()
    times: dict[str, list[float]] = {name: [] for name in CASES}
    for _ in range(args.runs):
        with tempfile.TemporaryDirectory() as cache:
            for name, code in CASES.items():
                times[name].append(seconds(code, Path(cache)))
    print("| Once | Median, s | Least | Most |\n|---|--:|--:|--:|")
    for name, x in times.items():
        print(f"| {name} | {statistics.median(x):.1f} | {min(x):.1f} | {max(x):.1f} |")


if __name__ == "__main__":
    main()
