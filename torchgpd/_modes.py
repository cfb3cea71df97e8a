"""Step out of the modes that a caller may have switched on around the layer."""

import threading
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext

import torch
from torch import Tensor

from ._devices import CPU
from ._torch import in_any_autocast, outside_checkpointing

_anomaly_lock = threading.RLock()


def is_autocasting(device: torch.device) -> bool:
    if not (in_any_autocast() and torch.amp.is_autocast_available(device.type)):
        return False
    return torch.is_autocast_enabled(device.type)


def full_precision(device: torch.device) -> AbstractContextManager:
    """Leave autocast and inference mode, under which derivatives are rough or missing."""
    if in_any_autocast() or torch.is_inference_mode_enabled():
        return _leaving_modes(device)
    return nullcontext()


@contextmanager
def _leaving_modes(device: torch.device) -> Iterator[None]:
    with ExitStack() as stack:
        for place in filter(is_autocasting, (device, CPU)):  # The work may move to the host.
            stack.enter_context(torch.autocast(place.type, enabled=False))
        if torch.is_inference_mode_enabled():
            grad = torch.is_grad_enabled()
            stack.enter_context(torch.inference_mode(False))
            stack.enter_context(torch.set_grad_enabled(grad))
        yield


def backward_modes(device: torch.device) -> AbstractContextManager:
    """What a rule of differentiation runs in."""
    precise = full_precision(device)
    return outside_checkpointing() if type(precise) is nullcontext else _unhooked(precise)


@contextmanager
def _unhooked(modes: AbstractContextManager) -> Iterator[None]:
    with modes, outside_checkpointing():
        yield


def solving() -> AbstractContextManager:
    """Work that leaves no graph behind. Inference mode makes each small operation cheaper."""
    return _unhooked(torch.inference_mode())


@contextmanager
def differentiating(*tensors: Tensor) -> Iterator[Sequence[Tensor]]:
    """Pause inference mode, in which autograd computes nothing, and give tensors it accepts."""
    if not torch.is_inference_mode_enabled():
        with outside_checkpointing():
            yield tensors
        return
    with torch.inference_mode(False), torch.no_grad(), ignoring_anomalies():
        yield [x.clone() if x.is_inference() else x for x in tensors]


@contextmanager
def ignoring_anomalies() -> Iterator[None]:
    """A trial point may give NaN, and the methods expect that.

    The mode is global, so threads take turns to switch it off and on again.
    """
    with _anomaly_lock, ExitStack() as stack:
        if torch.is_anomaly_enabled():
            stack.enter_context(torch.autograd.set_detect_anomaly(False))
        yield
