"""Resident memory of this process, in MB. Linux with glibc only; NaN elsewhere."""

import ctypes
import gc
import platform
import re
from collections.abc import Callable
from pathlib import Path

_SUPPORTED = platform.libc_ver()[0] == "glibc"


def _status(field: str) -> float:
    match = re.search(rf"{field}:\s+(\d+) kB", Path("/proc/self/status").read_text())
    return float(match[1]) * 1024 / 1e6 if match else float("nan")


def in_use() -> float:
    """What stays resident once freed memory has gone back to the system."""
    if not _SUPPORTED:
        return float("nan")
    gc.collect()
    ctypes.CDLL(None).malloc_trim(0)
    return _status("VmRSS")


def peak_during(function: Callable[[], object]) -> float:
    """How far one call raises resident memory above what was in use before it."""
    if not _SUPPORTED:
        return float("nan")
    before = in_use()
    Path("/proc/self/clear_refs").write_text("5")  # Resets the high-water mark.
    function()
    return _status("VmHWM") - before
