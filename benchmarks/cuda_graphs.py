"""Run the README's layer in CUDA graphs, and compare it with an eager call.

"capture" captures a fixed count by hand, and "compile" uses mode="reduce-overhead". The CPU has no
graphs, so there the same steps run without one, as a rehearsal.
"""

import argparse
from collections.abc import Callable

import torch
from crossover import seconds_of
from operations import FIXED, readme_problem
from torch import Tensor, nn

from torchgpd import GPDCMLayer


def step(model: Callable[[Tensor], Tensor], x: Tensor) -> tuple[Tensor, Tensor]:
    v = model(x)
    return v.detach().clone(), torch.autograd.grad(v.square().sum(), x)[0].clone()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("how", choices=("capture", "compile"))
    parser.add_argument("device", choices=("cuda", "cpu"))
    args = parser.parse_args()
    torch.manual_seed(0)
    options: dict = FIXED if args.how == "capture" else {}
    eager = nn.Sequential(nn.Linear(32, 10), GPDCMLayer(readme_problem(), **options))
    eager.to(args.device)
    first, *later = (torch.randn(64, 32, device=args.device, requires_grad=True) for _ in range(5))
    graphed: Callable[[Tensor], Tensor]
    if args.how == "compile":
        graphed = torch.compile(eager, mode="reduce-overhead")
    elif args.device == "cuda":
        # A module's own `forward` would be replaced, and with it what we compare against.
        eager.requires_grad_(False)
        graphed = torch.cuda.make_graphed_callables(lambda x: eager(x), (first,))  # type: ignore[assignment]
    else:
        print("There is no CUDA graph on a CPU, so this is the eager fixed count twice.")
        graphed = eager
    for x in later:
        torch.testing.assert_close(step(graphed, x), step(eager, x), atol=1e-4, rtol=1e-4)
    print("Values and gradients agree on new inputs.")
    for name, model in (("eager", eager), (args.how, graphed)):
        print(f"{name}: {1e3 * seconds_of(lambda model=model: step(model, x)[1]):.2f} ms")  # type: ignore[misc]


if __name__ == "__main__":
    main()
