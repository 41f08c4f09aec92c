"""`constrain` for Lightning's `Trainer`."""

import math
from typing import Any

import torch
from lightning.pytorch import Callback

from ..optim import constrain
from . import steps_of


class ConstrainCallback(Callback):
    """Keeps the rules on the `Trainer`'s optimizers, and sees that the model ends with them.

    A model from before step `within` is never the best, and `EarlyStopping` waits for that step. If the run
    ends before there is a later checkpoint, the best one is overwritten with the last model.

    Args:
        rules: As for `constrain`, by the names in the `LightningModule`.
        within: A number of the optimizer's steps, or as a float a share of the run.
    """

    def __init__(self, rules: Any, *, within: float = 0) -> None:
        self.rules, self.within, self._step = rules, within, steps_of(within, 0)
        self._handle: Any = None

    def on_fit_start(self, trainer: Any, module: Any) -> None:
        if self._handle:
            self._handle.remove()
        total = trainer.estimated_stepping_batches if self.within else 0
        within = steps_of(self.within, math.inf if total < 0 else total)
        self._handle = constrain(trainer.optimizers, module, self.rules, within=within)
        self._step = within * len(trainer.optimizers)  # `global_step` counts those of all

    def on_train_batch_start(self, trainer: Any, *_: Any) -> None:
        if trainer.global_step < self._step:
            _forget_scores(trainer)

    def on_train_batch_end(self, trainer: Any, *_: Any) -> None:
        if trainer.global_step >= self._step and not self._handle.in_force:  # GradScaler has skipped steps
            self._handle.finish()

    def on_train_end(self, trainer: Any, module: Any) -> None:
        self._handle.finish()
        if early := trainer.global_step < self._step:
            _forget_scores(trainer)
        for each in trainer.checkpoint_callbacks:
            if getattr(each, "best_model_path", "") and (early or each.best_model_score == _worst(each)):
                trainer.save_checkpoint(each.best_model_path, each.save_weights_only)


def _worst(callback: Any) -> torch.Tensor:
    return torch.tensor(math.inf if callback.mode == "min" else -math.inf)


def _forget_scores(trainer: Any) -> None:
    """The checkpoints so far stay, to resume from, until any later one replaces them."""
    for each in trainer.early_stopping_callbacks:
        each.best_score, each.wait_count = _worst(each), 0
    for each in trainer.checkpoint_callbacks:
        if getattr(each, "best_k_models", None):
            each.best_model_score = each.kth_value = _worst(each)
            each.best_k_models = dict.fromkeys(each.best_k_models, _worst(each))
