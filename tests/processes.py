"""Run code in a new Python process, after a snippet that defines a small layer."""

import os
import subprocess
import sys

#: Projects onto v <= 1.
SNIPPET = """
import torch, torchgpd
def layer(n=3, **options):
    problem = torchgpd.ConvexProblem(
        lambda v, x: (v - x).square().sum(), lambda v: v <= 1,
        variables={"v": (n,)}, inputs={"x": (n,)},
    )
    return torchgpd.GPDCMLayer(problem, **options)
x = torch.tensor([0.0, 2.0, 3.0])
"""


def python(code, cwd=None, **environment):
    command = [sys.executable, "-c", SNIPPET + code]
    environment = os.environ | {name: str(x) for name, x in environment.items()}
    result = subprocess.run(
        command, capture_output=True, text=True, timeout=300, cwd=cwd, env=environment
    )
    assert result.returncode == 0, result.stderr
    return result
