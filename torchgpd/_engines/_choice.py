"""Which method runs, and on which engine."""

import math

import torch

from .._batch._batch import Structure
from .._devices import CPU
from .._form._costs import Cost
from .._form._form import Preference, Wishes
from .._options import Options
from .._torch import is_exporting
from . import batched, compiled, first_order
from ._plan import Engine

#: "auto" factorises if one factorisation takes up to this many seconds. With enough `iterations`
#: for the matrix-free method to converge, it does so only up to the second number.
_PATIENT, _IMPATIENT, ENOUGH_ITERATIONS = 20.0, 0.5, 1000
#: The compiled engine takes a nuclear norm as a semidefinite program. A matrix with more rows
#: and columns than this together goes to the torch engine, which is faster from 8 x 8 on.
_SMALL_MATRIX = 14
_PAPER = ("paper", "arrow_hurwicz", "pdhgm")


def _limits(options: Options) -> Cost:
    if options.method != "auto":
        return Cost(math.inf, options.memory_limit)
    return Cost(
        _IMPATIENT if options.iterations >= ENOUGH_ITERATIONS else _PATIENT, options.memory_limit
    )


def _is_first_order(method: str) -> bool:
    return method in first_order.METHODS


def _obstacle(options: Options, device: torch.device = CPU) -> str | None:
    """What rules the compiled engine out, before the problem has been read."""
    if _is_first_order(options.method):
        return f"method={options.method!r}"
    if not options.early_exit:
        return "early_exit=False"
    if options.backward == "unroll":
        return "backward='unroll'"
    if device.type == "meta":
        return "the meta device"
    if isinstance(engine := compiled.load(), ImportError):
        return f"a machine where Numba cannot be imported ({engine})"
    return None


def may_compile(options: Options) -> bool:
    """Whether the options leave the compiled engine open."""
    return options.engine != "torch" and _obstacle(options) is None


def _wants_compiled(options: Options, device: torch.device) -> bool:
    return options.engine != "torch" and _allowed(options, _obstacle(options, device))


def _allowed(options: Options, obstacle: str | None) -> bool:
    if obstacle and options.engine == "compiled":
        raise ValueError(f"engine='compiled' cannot serve {obstacle}. Use engine='auto'.")
    return obstacle is None


def wishes(options: Options, device: torch.device) -> Wishes:
    cones = options.infeasible == "relax" or not _is_first_order(options.method)
    bounds = options.method not in _PAPER  # Those take the problem as it is written.
    if not _wants_compiled(options, device):
        nuclear = math.inf if options.method == "sparse" else 0
        return Wishes(_preference(options, device), cones, nuclear, bounds, False)
    nuclear = math.inf if options.engine == "compiled" else _SMALL_MATRIX
    return Wishes(_preference(options, CPU), cones, nuclear, bounds, True)


def _preference(options: Options, device: torch.device) -> Preference | None:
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


def choose(options: Options, structure: Structure) -> tuple[str, Engine]:
    method = _method(options, structure)
    if not structure.convex:
        _vet_nonlinear(options, method)
    on_torch: Engine = first_order if _is_first_order(method) else batched
    if not _wants_compiled(options, structure.device):
        return method, on_torch
    obstacle = _obstacle_in(structure, method)
    engine = compiled.load() if _allowed(options, obstacle) else on_torch
    assert not isinstance(engine, ImportError)
    return method, engine


def _obstacle_in(structure: Structure, method: str) -> str | None:
    """What rules the compiled engine out, once the problem has been read."""
    if method == "matrix_free":
        return "method='matrix_free', which a problem needs if no factor fits in memory_limit"
    return None if compiled.knows(structure) else "a term of your own in `primal`, `dual` or `sets`"


def _vet_nonlinear(options: Options, method: str) -> None:
    if options.infeasible == "relax":
        raise ValueError("A NonlinearProblem cannot be solved with infeasible='relax'.")
    if _is_first_order(method):
        why = (
            "" if options.method == method else ", which it needs if no factor fits in memory_limit"
        )
        raise ValueError(f"A NonlinearProblem cannot be solved with method={method!r}{why}.")


def _method(options: Options, structure: Structure) -> str:
    name, form, limits = options.method, structure.form, _limits(options)
    if name == "auto":
        name = (
            "sparse" if form.sparse else "curvature" if form.cost.within(limits) else "matrix_free"
        )
    elif name == "sparse" and form.sparse is None:
        raise ValueError(
            "method='sparse' needs a factor that fits in memory_limit, a g that is a sum over "
            "entries and has an entrywise `dual`, and terms that are built in or act entry by "
            "entry. For a MinMaxProblem it needs the compiled engine. Use method='auto'."
        )
    if structure.declared.is_game and name not in ("curvature", "sparse"):
        why = "" if options.method == name else ", and no factor of this one fits in memory_limit"
        raise ValueError(
            f"method={name!r} cannot solve a MinMaxProblem{why}. Use method='auto' with enough "
            "memory_limit, or write the game as a SaddleProblem."
        )
    if name != "matrix_free" and not form.cost.within(limits):
        raise ValueError(
            f"method={name!r} forms dense matrices and would need about "
            f"{form.cost.bytes / 1e9:.3g} "
            f"GB of memory per sample for n={structure.n} and m={structure.m}, past memory_limit="
            f"{options.memory_limit / 1e9:.3g} GB. Use method='auto' or method='matrix_free', or "
            "raise memory_limit."
        )
    return name
