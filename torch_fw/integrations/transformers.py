"""`constrain` for Hugging Face's `Trainer`."""

from typing import Any

from transformers import TrainerCallback

from ..optim import constrain
from . import steps_of


class ConstrainCallback(TrainerCallback):
    """Keeps the rules on the `Trainer`'s optimizer, and sees that the model ends with them.

    A model from before step `within` is never the best, so `EarlyStoppingCallback` waits for that step.

    Args:
        rules: As for `constrain`.
        within: A number of the optimizer's steps, or as a float a share of the run.
    """

    def __init__(self, rules: Any, *, within: float = 0) -> None:
        self.rules, self.within, self._step = rules, within, steps_of(within, 0)
        self._handle: Any = None
        self._optimizer: Any = None

    def on_train_begin(self, args: Any, state: Any, control: Any, **given: Any) -> None:
        optimizer = given["optimizer"]
        while hasattr(optimizer, "optimizer"):  # Accelerate wraps it anew for each run
            optimizer = optimizer.optimizer
        if state.global_step and optimizer is self._optimizer:
            return  # the checkpoint has been loaded into the rules
        if state.global_step and args.fsdp:
            raise ValueError(
                "under FSDP, the Trainer has dropped what the rules remember before any callback runs: to "
                "resume, call fw.constrain in the create_optimizer of a subclass, in place of this callback"
            )
        if self._handle:
            self._handle.remove()
        self._step = steps_of(self.within, state.max_steps)
        self._handle = constrain(given["optimizer"], given["model"], self.rules, within=self._step)
        self._optimizer = optimizer

    def on_step_end(self, args: Any, state: Any, control: Any, **given: Any) -> None:
        if state.global_step >= self._step and not self._handle.in_force:  # GradScaler has skipped steps
            self._handle.finish()

    def on_save(self, args: Any, state: Any, control: Any, **given: Any) -> None:
        if state.global_step < self._step:
            state.best_metric = state.best_global_step = state.best_model_checkpoint = None

    on_step_begin = on_save

    def on_train_end(self, args: Any, state: Any, control: Any, **given: Any) -> None:
        self._handle.finish()
