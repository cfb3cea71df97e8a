"""Step out of the modes that a caller may have switched on around the layer."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, nullcontext

import torch
from torch import Tensor


@contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """Leave autocast and inference mode, under which derivatives are rough or missing."""
    grad = torch.is_grad_enabled()
    casts = torch.amp.is_autocast_available(device.type)
    with (
        torch.autocast(device.type, enabled=False) if casts else nullcontext(),
        torch.inference_mode(False) if torch.is_inference_mode_enabled() else nullcontext(),
        torch.set_grad_enabled(grad),
    ):
        yield


@contextmanager
def solving() -> Iterator[None]:
    """Work that leaves no graph behind. Inference mode makes each small operation cheaper."""
    autograd = torch._C._autograd
    with torch.inference_mode(), ExitStack() as stack:
        if torch.is_anomaly_enabled():  # A trial point may give NaN; the methods expect that.
            stack.enter_context(torch.autograd.set_detect_anomaly(False))
        # Activation checkpointing sets hooks under which torch.func refuses to run.
        top = getattr(autograd, "_top_saved_tensors_default_hooks", None)
        while top and (hooks := top(True)):
            autograd._pop_saved_tensors_default_hooks()
            stack.callback(autograd._push_saved_tensors_default_hooks, *hooks)
        yield


@contextmanager
def differentiating(*tensors: Tensor) -> Iterator[Sequence[Tensor]]:
    """Pause inference mode, in which autograd computes nothing, and give tensors it accepts."""
    if not torch.is_inference_mode_enabled():
        yield tensors
        return
    with torch.inference_mode(False), torch.no_grad():
        yield [x.clone() if x.is_inference() else x for x in tensors]
