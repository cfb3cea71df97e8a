"""Run a function in a new thread.

Python's own pools refuse work once the main thread has ended, though a user's may still be running.
"""

import threading
from collections.abc import Callable
from typing import TypeVar

T = TypeVar("T")


def in_thread(function: Callable[[], T], daemon: bool = False) -> Callable[[], T]:
    """Start it, and return a function that waits for its result or raises its error."""
    results: list[T] = []
    errors: list[BaseException] = []
    finished = threading.Event()

    def work() -> None:
        try:
            results.append(function())
        except BaseException as error:
            errors.append(error)
        finished.set()

    def wait() -> T:
        # After Ctrl-C in `join`, Python would take the thread for ended, and exit under it.
        finished.wait()
        thread.join()
        if errors:
            raise errors.pop()
        return results.pop()

    thread = threading.Thread(target=work, name="torchgpd", daemon=daemon)
    thread.start()
    return wait
