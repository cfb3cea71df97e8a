"""What `verbose=True` prints."""

import time

from torch import Tensor

from .._batch._batch import Structure


class Progress:
    """The table of one part of a batch."""

    def __init__(self, structure: Structure, method: str, engine: str, size: int) -> None:
        declared = structure.declared
        print(
            f"GPDCMLayer: {size} samples of {declared.n} variables and {declared.m} constraints, "
            f"solved as {structure.n} variables and {structure.m} rows; "
            f"method={method!r}, engine={engine!r}\n"
            f"{'step':>6} {'samples left':>13} {'worst residual':>15} {'time, s':>9}",
            flush=True,
        )
        self._began, self._step = time.perf_counter(), 0

    def row(self, step: int, done: Tensor, residual: Tensor) -> None:
        """Unless that step has one. A sample that has not been judged yet has a residual of 1."""
        if step > self._step:
            self._step, seconds = step, time.perf_counter() - self._began
            worst = float(residual.detach().nan_to_num(1, 1).max())
            print(f"{step:>6} {int((~done).sum()):>13} {worst:>15.1e} {seconds:>9.3f}", flush=True)
