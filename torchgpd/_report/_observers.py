"""Who wants to hear how solves went. They are listed here so that layers stay free of state."""

import threading
import weakref
from typing import Protocol

from torch import Tensor

from .._engines._base import Outcome


class Observer(Protocol):
    def observe(self, layer: object, outcome: Outcome, violation: Tensor | None) -> None:
        """`violation` is each sample's norm. All are plain tensors, even under `torch.func`."""


_observers: weakref.WeakSet[Observer] = weakref.WeakSet()
_lock = threading.Lock()


def listen(observer: Observer, on: bool) -> None:
    with _lock:
        (_observers.add if on else _observers.discard)(observer)


def announce(layer: object, outcome: Outcome, violation: Tensor | None) -> None:
    with _lock:
        observers = list(_observers) if _observers else ()
    for observer in observers:
        observer.observe(layer, outcome, violation)
