"""The classic Frank-Wolfe schedule."""

import torch


class FrankWolfeLR(torch.optim.lr_scheduler.LambdaLR):
    """Multiplies the learning rate by 2/(t + 1) at step t = 1, 2, …. Step it after every batch.

    With `StochasticFW(lr=1, momentum=0, rescale=None)` this is the textbook method.
    """

    def __init__(self, optimizer: torch.optim.Optimizer, last_epoch: int = -1) -> None:
        super().__init__(optimizer, _factor, last_epoch)


def _factor(steps_taken: int) -> float:
    return 2 / (steps_taken + 2)
