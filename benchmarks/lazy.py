"""CVXPY, imported when it is first used, so that the problems' torch halves run without it."""

import importlib
from typing import Any


class _Cvxpy:
    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):  # Tools that inspect a module's globals ask for these.
            raise AttributeError(name)
        return getattr(importlib.import_module("cvxpy"), name)


cp: Any = _Cvxpy()
