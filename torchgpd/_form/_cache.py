"""The forms of recent problems, kept from call to call."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Sequence

import torch
from torch import Tensor

from .._graph._record import apart
from .._torch import with_values
from ._form import Form

_KEPT_KEYS = 32
#: How many sparse patterns are kept for one key. Past that, indices change too often to be
#: structure.
_KEPT_PATTERNS = 4
_forms: OrderedDict[Hashable, list[Form]] = OrderedDict()
_compared: OrderedDict[Hashable, None] = OrderedDict()
_lock = threading.Lock()


def remembered(key: Hashable | None, data: Sequence[Tensor], build: Callable[[bool], Form]) -> Form:
    """`build` is told whether the indices in the data keep changing."""
    with _lock:
        forms = list(_forms.get(key, ()))
        if forms:
            _forms.move_to_end(key)
    for form in forms:
        if all(_equals(data[slot], x) for slot, x in form.indices.items()):
            return form
    form = apart(lambda: build(len(forms) >= _KEPT_PATTERNS))
    if key is not None and form.reusable:
        with _lock:
            _forms[key] = [*forms, form][-_KEPT_PATTERNS:]
            if len(_forms) > _KEPT_KEYS:
                _forms.popitem(last=False)
    return form


def is_new(key: Hashable) -> bool:
    """Whether a tape has yet to be compared with its function. Some get a form at every call."""
    return key not in _compared


def note_compared(key: Hashable) -> None:
    with _lock:
        _compared[key] = None
        if len(_compared) > _KEPT_KEYS:
            _compared.popitem(last=False)


def _equals(given: Tensor, kept: Tensor) -> bool:
    plain = with_values(given)
    return plain is not None and torch.equal(plain, kept)
