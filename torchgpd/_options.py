"""The options of a layer, checked."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, fields
from numbers import Integral, Real
from typing import Any

import torch

METHODS = ("auto", "curvature", "sparse", "matrix_free", "paper", "arrow_hurwicz", "pdhgm")


@dataclass(frozen=True)
class Options:
    iterations: int
    method: str
    alpha: float
    sigma: float
    mu: float
    tol: float | None
    early_exit: bool
    backward: str
    on_failure: str
    memory_limit: float
    inner_iterations: int | None
    infeasible: str
    engine: str
    verbose: bool

    def __post_init__(self) -> None:
        self._expect("iterations", Integral, "an integer of at least 1", lambda x: x >= 1)
        self._expect("alpha", Real, "a number from 0 to 1", lambda x: 0 <= x <= 1)
        self._expect("sigma", Real, "a number strictly between 0 and 1", lambda x: 0 < x < 1)
        self._expect("mu", Real, "a positive number", lambda x: 0 < x < math.inf)
        self._expect("memory_limit", Real, "a positive number of bytes", lambda x: x > 0)
        if self.inner_iterations is not None:
            expected = "None or an integer of at least 1"
            self._expect("inner_iterations", Integral, expected, lambda x: x >= 1)
        if self.tol is not None:
            self._expect("tol", Real, "None or a number of at least 0", lambda x: 0 <= x < math.inf)
        for name in ("early_exit", "verbose"):
            if not isinstance(value := getattr(self, name), bool):
                raise TypeError(f"{name} must be True or False, got {value!r}")
        for name, choices in (
            ("method", METHODS),
            ("engine", ("auto", "compiled", "torch")),
            ("backward", ("implicit", "unroll")),
            ("infeasible", ("placeholder", "relax")),
            ("on_failure", ("warn", "raise", "ignore")),
        ):
            self._expect(name, str, f"one of {choices}", choices.__contains__)

    def tolerance(self, dtype: torch.dtype) -> float:
        """The residual at which a sample counts as converged."""
        return self.tol or (1e-8 if dtype == torch.float64 else 1e-5)

    def _expect(self, name: str, kind: type, expected: str, holds: Callable[[Any], bool]) -> None:
        value = getattr(self, name)
        if not isinstance(value, kind) or isinstance(value, bool):
            raise TypeError(f"{name} must be {expected}, got {value!r}")
        if not holds(value):
            raise ValueError(f"{name} must be {expected}, got {value!r}")


OPTIONS = tuple(option.name for option in fields(Options))
_remembered = functools.lru_cache(64, typed=True)(Options)


def checked_options(*values: Any) -> Options:
    try:
        return _remembered(*values)
    except TypeError:  # A value has no hash, and the check will say which.
        return Options(*values)
