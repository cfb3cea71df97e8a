"""Which device a call's tensors are on, and how they get to another."""

from collections.abc import Iterable

import torch
from torch import Tensor

CPU = torch.device("cpu")
#: The solve is in float64, so data on these kinds of device always goes to the host.
WITHOUT_FLOAT64 = {"mps"}


def first_device(tensors: Iterable[Tensor]) -> torch.device:
    """The first one other than the CPU, if there is any."""
    for x in tensors:
        if not x.is_cpu:
            return x.device
    return CPU


def device_of_results(inputs: Iterable[Tensor], otherwise: torch.device) -> torch.device:
    """That of the inputs. As in torch, a scalar on the CPU has no say."""
    counted = [x for x in inputs if x.ndim or not x.is_cpu]
    return first_device(counted) if counted else otherwise


def has_float64(device: torch.device) -> bool:
    return device.type not in WITHOUT_FLOAT64


def copied(x: Tensor, device: torch.device, dtype: torch.dtype) -> Tensor:
    """A copy. It travels in the narrower dtype, in both passes: that is all some devices have."""
    if x.device == device:
        return x.clone() if x.dtype == dtype else x.to(dtype)
    if dtype.itemsize < x.dtype.itemsize:
        x = x.to(dtype)
    # CUDA stages memory that is not pinned before it returns, so nothing need wait for it.
    staged = device.type == "cuda" and x.is_cpu and not x.is_pinned()
    return x.to(device, non_blocking=staged).to(dtype)
