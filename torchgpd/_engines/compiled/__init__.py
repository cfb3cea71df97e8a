"""The compiled engine: Newton and interior steps as machine code on the host, sample by sample.

Importing this package does not import Numba, which may be missing.
"""

import functools
from typing import TYPE_CHECKING

from ..._batch._batch import Structure
from ...prox import (
    L1,
    Box,
    Free,
    GroupL2,
    L2Ball,
    NonNegative,
    SecondOrderCone,
    Semidefinite,
    Simplex,
)

if TYPE_CHECKING:
    from .._plan import Engine


_TERMS = (Free, NonNegative, Box, L1, Simplex, L2Ball, GroupL2, SecondOrderCone, Semidefinite)


def knows(structure: Structure) -> bool:
    """Whether it has a kernel for every term."""
    terms = structure.signature
    return terms is not None and all(issubclass(kind, _TERMS) for kind, *_ in terms)


@functools.cache
def load() -> "Engine | ImportError":
    """The engine, or why there is none."""
    try:
        import numba
    except ImportError as error:
        return error
    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        return ImportError("NUMBA_DISABLE_JIT is set")
    from . import _engine

    return _engine
