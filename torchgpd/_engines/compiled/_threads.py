"""Share a job among as many threads as torch is set to.

Numba's own pool kills forked workers and resets torch's count of threads, so this is a plain one.
"""

import functools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import torch

#: Each thread needs about this many seconds of work to be worth waking.
_WORTHWHILE = 1.5e-4
#: The caller does no part of a job that may take this long, so that it can hear Ctrl-C.
_LONG = 0.05
_MOST_THREADS = 256


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(_MOST_THREADS, "torchgpd")


if hasattr(os, "register_at_fork"):  # A child has none of its parent's threads.
    os.register_at_fork(after_in_child=_pool.cache_clear)


def share(work: Callable[[int], int], stop: Callable[[], None], items: int, seconds: float) -> int:
    """The sum of `work(thread)`, which takes items until none is left or `stop` is called."""
    threads = max(1, min(torch.get_num_threads(), items, int(seconds / _WORTHWHILE)))
    own = int(seconds < _LONG)
    if threads == own:
        return work(0)
    try:
        others = [_pool().submit(work, thread) for thread in range(own, threads)]
        return (work(0) if own else 0) + sum(
            0 if own and x.cancel() else x.result() for x in others
        )
    except BaseException:
        stop()
        raise
