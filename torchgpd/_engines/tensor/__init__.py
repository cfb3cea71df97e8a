"""The methods, and the choice between them."""

import math

import torch

from ..._batch._batch import Structure
from ..._form._costs import Cost
from ..._form._form import Preference
from ..._options import Options
from ..._torch import is_exporting
from ._method import LATE, Method
from .matrix_free._method import MatrixFree
from .newton._curvature import Curvature, SparseCurvature
from .paper._algorithm_1 import Paper
from .paper._baselines import PDHGM, ArrowHurwicz

__all__ = ["LATE", "MatrixFree", "Method", "choose_method", "preference"]

_METHODS: dict[str, type[Method]] = {
    method.name: method
    for method in (Curvature, SparseCurvature, MatrixFree, Paper, ArrowHurwicz, PDHGM)
}
#: "auto" factorises if one factorisation takes up to this many seconds. With enough `iterations`
#: for the matrix-free method to converge, it does so only up to the second number.
_PATIENT, _IMPATIENT, _ENOUGH_ITERATIONS = 20.0, 0.5, 1000


def _limits(options: Options) -> Cost:
    if options.method != "auto":
        return Cost(math.inf, options.memory_limit)
    return Cost(
        _IMPATIENT if options.iterations >= _ENOUGH_ITERATIONS else _PATIENT, options.memory_limit
    )


def preference(options: Options, device: torch.device) -> Preference | None:
    """When to take the sparse back end; None for never.

    It works on the host and outside autograd, which rules it out for an unrolled derivative, and
    for a device that must not be waited for.
    """
    if options.method != "sparse" and is_exporting():
        return None
    if options.method == "sparse":
        if options.backward == "unroll":
            raise ValueError("method='sparse' cannot be unrolled. Use backward='implicit'.")
        return Preference(_limits(options), True, True)
    on_host = device.type == "cpu"
    waits = options.early_exit and device.type != "meta"
    if options.method != "auto" or options.backward == "unroll" or not (on_host or waits):
        return None
    return Preference(_limits(options), False, device.type == "cpu" and options.early_exit)


def choose_method(options: Options, structure: Structure) -> Method:
    name, form, limits = options.method, structure.form, _limits(options)
    if name == "auto":
        name = (
            "sparse" if form.sparse else "curvature" if form.cost.within(limits) else "matrix_free"
        )
    elif name == "sparse" and form.sparse is None:
        raise ValueError(
            "method='sparse' needs a factor that fits in memory_limit, a g that is a sum over "
            "entries and has an entrywise `dual`, and terms that are built in or act entry by "
            "entry. Use method='auto'."
        )
    if _METHODS[name].factorizes and not form.cost.within(limits):
        raise ValueError(
            f"method={name!r} forms dense matrices and would need about "
            f"{form.cost.bytes / 1e9:.3g} "
            f"GB of memory per sample for n={structure.n} and m={structure.m}, past memory_limit="
            f"{options.memory_limit / 1e9:.3g} GB. Use method='auto' or method='matrix_free', or "
            "raise memory_limit."
        )
    return _METHODS[name](options)
