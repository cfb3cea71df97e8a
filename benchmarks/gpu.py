"""Run the device tests and the benchmark on a GPU, and print a report to send to the project."""

import argparse
import platform
import subprocess
import sys
from pathlib import Path

import torch

ROOT = Path(__file__).parents[1]
#: How many of the last lines of each command go into the report.
LINES = 120


def section(title: str, *arguments: str) -> bool:
    print(f"Running the {title.lower()}...", file=sys.stderr, flush=True)
    command = [sys.executable, *arguments]
    result = subprocess.run(
        command, cwd=ROOT, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
    )
    tail = "\n".join(result.stdout.splitlines()[-LINES:])
    print(f"\n## {title}: exit code {result.returncode}\n\n```\n{tail}\n```", flush=True)
    return result.returncode == 0


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", choices=("cuda", "cpu"), default="cuda", help="cpu rehearses")
    parser.add_argument("--workloads", nargs="+", default=["dense"], help="as for peers.py")
    args = parser.parse_args()
    if args.device == "cuda" and not torch.cuda.is_available():
        parser.error("this torch finds no CUDA device")
    name = torch.cuda.get_device_name() if args.device == "cuda" else platform.machine()
    print("# torchgpd device report\n\nPlease paste all of this into an issue of the project.\n")
    print(f"{name}; torch {torch.__version__}; CUDA {torch.version.cuda}; {platform.platform()}")
    tested = section("Device tests", "-m", "pytest", "-q", "--tb=short", "-k", args.device)
    flags = "--device", args.device, "--runs", "3", "--workloads", *args.workloads
    timed = section("Benchmark", "benchmarks/peers.py", *flags)
    sys.exit(not (tested and timed))


if __name__ == "__main__":
    main()
