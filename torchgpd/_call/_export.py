"""A fixed count of steps as plain torch operations, and plain words for what cannot be exported."""

import sys
import warnings
from collections.abc import Sequence

import torch
from torch import Tensor

from .._engines._base import stack_history
from .._engines._plan import Plan
from .._options import Options
from .._torch import CAN_EXPORT, is_exporting, outside_function_modes

_HOW = (
    "Use torch.export on a layer with early_exit=False, on_failure='ignore' and no more "
    "`iterations` than it needs."
)


def vet_export(options: Options) -> None:
    if not (torch.jit.is_tracing() or is_exporting()):
        return
    if "torch.onnx" in sys.modules and torch.onnx.is_in_onnx_export():
        raise RuntimeError(
            f"GPDCMLayer cannot be exported to ONNX, which has no Cholesky factorisation. {_HOW}"
        )
    if torch.jit.is_tracing():
        raise RuntimeError(
            "GPDCMLayer does not support torch.jit.trace, which would fix the steps that one "
            f"input took. {_HOW}"
        )
    if not CAN_EXPORT:
        raise RuntimeError("GPDCMLayer cannot be exported by a torch before 2.9.")
    if options.early_exit or options.on_failure == "raise" or options.method == "sparse":
        raise RuntimeError(
            "GPDCMLayer cannot be exported with early_exit=True, on_failure='raise' or "
            f"method='sparse', since those read values back into Python. {_HOW}"
        )
    if options.on_failure == "warn":
        warnings.warn(
            "An exported GPDCMLayer cannot warn of a sample that fails. Return the `status` of "
            "`layer.solve`, and set on_failure='ignore'.",
            stacklevel=2,
        )


def exported_steps(plan: Plan, v0: Tensor, w0: Tensor, tensors: Sequence[Tensor]) -> list[Tensor]:
    """The outputs of `Solve`, without gradients."""
    v0, w0, *tensors = (x.detach() for x in (v0, w0, *tensors))
    with outside_function_modes(), torch.no_grad():
        batch = plan.batch(tensors, v0.shape[0])
        outcome, records = plan.engine.solve(plan, batch, v0, w0)
        history = stack_history(outcome, records, len(records)) if plan.history else ()
    return [*outcome, *history]
