"""The forms of recent problems, kept from call to call."""

from collections.abc import Callable, Hashable, Sequence

import torch
from torch import Tensor

from .._graph._record import apart
from .._recent import Recent
from .._torch import with_values
from ._form import Form

_KEPT_KEYS = 32
#: How many sparse patterns are kept for one key. Past that, indices change too often to be
#: structure.
_KEPT_PATTERNS = 4
_forms = Recent[list[Form]](_KEPT_KEYS)
_compared = Recent[bool](_KEPT_KEYS)


def remembered(
    key: Hashable | None,
    data: Sequence[Tensor],
    build: Callable[[bool], Form],
    device: torch.device,
) -> Form:
    """`build` is told whether the indices in the data keep changing."""
    forms = _forms.get(key) or []
    for form in forms:
        if all(_equals(data[slot], x) for slot, x in form.indices.items()):
            return form
    changing = len(forms) >= _KEPT_PATTERNS
    form = apart(lambda: build(changing), device, "reading the functions and their sparsity")
    if key is not None and form.reusable:
        _forms[key] = [*forms, form][-_KEPT_PATTERNS:]
    return form


def is_new(key: Hashable) -> bool:
    """Whether a tape has yet to be compared with its function. Some get a form at every call."""
    return not _compared.get(key)


def note_compared(key: Hashable) -> None:
    _compared[key] = key is not None


def _equals(given: Tensor, kept: Tensor) -> bool:
    plain = with_values(given)
    return plain is not None and torch.equal(plain, kept)
