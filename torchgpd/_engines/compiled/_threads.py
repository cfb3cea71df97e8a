"""Share a job among as many threads as torch is set to.

Short jobs run on torch's own OpenMP threads where those can be reached. They are awake and on cores
of their own, while a thread that must be woken is often put on the caller's core. Any other job
starts plain threads. Numba's pool kills forked workers and resets torch's count of threads.
"""

import ctypes
import functools
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch

from ..._parallel import in_thread
from ..._torch import LIBRARY

#: Each thread needs about this many seconds of work to be worth its start.
_WORTHWHILE = 4e-5
#: The caller does no part of a job that may take this long, so that it can hear Ctrl-C.
_LONG = 0.3
#: Linux's flag on a process that was forked and has not run another program since.
_FORKED = 0x40


@functools.cache
def _openmp() -> Any:
    """None in a forked process, where OpenMP would wait for threads that are gone."""
    try:
        flags = int(Path("/proc/self/stat").read_text().rpartition(")")[2].split()[6])
        parallel = ctypes.CDLL(LIBRARY).GOMP_parallel
    except (OSError, AttributeError):
        return None
    parallel.argtypes = ctypes.c_void_p, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint
    parallel.restype = None
    return None if flags & _FORKED or not flags else parallel


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_openmp.cache_clear)


def threads_for(items: int, seconds: float) -> int:
    return max(1, min(torch.get_num_threads(), items, int(seconds / _WORTHWHILE)))


def share(function: Any, job: int, threads: int, seconds: float, stop: Callable[[], None]) -> None:
    """Call the C `function` on the address `job` from that many threads.

    It takes items until none is left, or until `stop` is called. That keeps the job's memory alive.
    """
    if seconds < _LONG and threads == 1:
        function(job)
    elif seconds < _LONG and (parallel := _openmp()) is not None:
        # Another size of team than torch's would make OpenMP stop and start threads.
        parallel(function, job, torch.get_num_threads(), 0)
    else:
        try:
            helpers = threads - (seconds < _LONG)
            waits = [in_thread(lambda _=stop: function(job)) for _ in range(helpers)]  # type: ignore[misc]
            if helpers < threads:
                function(job)
            for wait in waits:
                wait()
        except BaseException:
            stop()
            raise
