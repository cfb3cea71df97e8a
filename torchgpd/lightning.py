"""Lightning support. It needs the `lightning` extra."""

from typing import Any

import torch
from torch import Tensor

from ._engines._base import Outcome
from ._layer import GPDCMLayer
from ._report._observers import listen
from ._solution import Status

try:
    from lightning.pytorch import Callback, LightningModule, Trainer
except ImportError as error:
    raise ImportError("torchgpd.lightning needs Lightning: pip install lightning") from error

__all__ = ["SolverMonitor"]

#: What `torch.compile`, activation checkpointing and FSDP call the module that they wrap.
_WRAPPERS = ("_orig_mod", "_checkpoint_wrapped_module", "_fsdp_wrapped_module")


class SolverMonitor(Callback):
    """Log how the solves of every `GPDCMLayer` in the model go.

    For a layer at `model.layer`, the keys are `train/layer/converged` (the share of samples),
    `residual` (the worst), `steps` (the mean), `relaxed` (the share) and `violation` (its mean
    norm), and likewise under `val/` and `test/`. Training is logged for each batch, the others for
    each epoch. All cover every process.

    Args:
        prog_bar: Whether to show the converged share in the progress bar.

    Example:
        >>> trainer = Trainer(callbacks=[SolverMonitor()])  # doctest: +SKIP
    """

    def __init__(self, prog_bar: bool = False) -> None:
        self.prog_bar = prog_bar
        self._names: dict[object, str] = {}
        #: Per layer: the sums of samples, converged ones, steps, relaxed samples and violations,
        #: and the worst residual.
        self._tallies: dict[str, tuple[Tensor, Tensor]] = {}
        self._stage: str | None = None

    def teardown(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        self._end()

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, *_: Any) -> None:
        self._end()

    def on_train_batch_start(self, trainer: Trainer, pl_module: LightningModule, *_: Any) -> None:
        self._begin("train", pl_module)

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *_: Any) -> None:
        self._log(trainer, pl_module)

    def on_validation_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._begin("val", pl_module)

    def on_validation_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._log(trainer, pl_module)

    def on_test_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._begin("test", pl_module)

    def on_test_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._log(trainer, pl_module)

    def _begin(self, stage: str, model: LightningModule) -> None:
        self._names = {
            layer: ".".join(part for part in name.split(".") if part not in _WRAPPERS)
            for name, layer in model.named_modules()
            if isinstance(layer, GPDCMLayer)
        }
        self._tallies, self._stage = {}, stage
        listen(self, True)

    def _end(self) -> None:
        listen(self, False)
        self._names, self._tallies, self._stage = {}, {}, None

    def observe(self, layer: object, outcome: Outcome, violation: Tensor | None) -> None:
        """Count one solve. The layer calls this."""
        if layer not in self._names:
            return
        converged, residual = outcome.status == Status.CONVERGED, outcome.residual.max()
        relaxed = outcome.status == Status.RELAXED
        shifts = torch.zeros_like(relaxed) if violation is None else violation
        counts = (torch.ones_like(converged), converged, outcome.iterations, relaxed, shifts)
        sums = torch.stack([x.sum().float() for x in counts])
        if (before := self._tallies.get(self._names[layer])) is not None:
            earlier, worst = (x.to(sums.device) for x in before)  # Calls may take other routes.
            sums, residual = sums + earlier, residual.maximum(worst)
        self._tallies[self._names[layer]] = (sums, residual)

    def _log(self, trainer: Trainer, model: LightningModule) -> None:
        for name in self._names.values():
            # Every process joins every reduction, whether or not it called this layer.
            nothing = torch.zeros(6, dtype=torch.float32, device=model.device)
            sums, residual = self._tallies.get(name, (nothing[:5], nothing[5]))
            own = torch.cat([sums, residual.float()[None]]).to(model.device)
            everyone = trainer.strategy.all_gather(own).reshape(-1, 6)
            samples, converged, steps, relaxed, violation = everyone[:, :5].sum(0)
            if samples:
                prefix = f"{self._stage}/{name}"
                model.log(f"{prefix}/converged", converged / samples, prog_bar=self.prog_bar)
                model.log(f"{prefix}/residual", everyone[:, 5].max())
                model.log(f"{prefix}/steps", steps / samples)
                model.log(f"{prefix}/relaxed", relaxed / samples)
                model.log(f"{prefix}/violation", violation / samples)
        self._end()
