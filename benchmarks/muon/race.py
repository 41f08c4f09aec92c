"""Trains and times optimizers in turns, so that a busy machine slows them all alike."""

import itertools
import statistics
import time

import torch
from torch import nn

import torch_fw as fw
from torch_fw.recipes.models.gpt import GPT
from torch_fw.recipes.training.muon import MuonWithAdamW

from .tasks import loss_of

TURN = 4  # steps in a row, so that most find the cache warm


def build(name, model, adamw_decay=0.01, **options):
    """Return an optimizer. The baselines do not decay gains and biases."""
    if name == "SpectralFW":
        return fw.SpectralFW(model, **options)
    named = list(model.named_parameters())
    groups = [
        {"params": [each for each in named if each[1].ndim > 1]},
        {"params": [each for each in named if each[1].ndim < 2], "weight_decay": 0.0},
    ]
    if name == "AdamW":
        return torch.optim.AdamW(groups, **options)
    optimizer = MuonWithAdamW(model, groups, **options)
    for group in optimizer.param_groups:
        if group["weight_decay"] and not group["muon"]:
            group["weight_decay"] = adamw_decay
    return optimizer


class Runner:
    """One model in training, with the CPU time that it has had. A seed fixes its start and its batches."""

    def __init__(self, task, name, options, seed):
        torch.manual_seed(seed)
        self.task, self.model = task, task.model()
        self.optimizer = build(name, self.model, **options)
        self.rates = [group["lr"] for group in self.optimizer.param_groups]
        self.random_state = torch.get_rng_state()
        self.seconds, self.step_seconds, self.curve = 0.0, 0.0, []
        self.batches = self._batches(task.splits()["train"], task.batch_size)

    def _batches(self, train, size):
        while True:
            for indices in torch.randperm(len(train))[: len(train) // size * size].split(size):
                yield train.batch(indices, self.task.augment)

    def step(self, progress):
        torch.set_rng_state(self.random_state)
        start = time.process_time()
        for group, lr in zip(self.optimizer.param_groups, self.rates, strict=True):
            group["lr"] = lr * self.task.lr_factor(len(self.curve), progress)
        inputs, labels = next(self.batches)
        loss = loss_of(self.model(inputs), labels)
        loss.backward()
        if self.task.clip_norm:
            nn.utils.clip_grad_norm_(self.model.parameters(), self.task.clip_norm)
        middle = time.process_time()
        self.optimizer.step()
        self.step_seconds += time.process_time() - middle
        self.optimizer.zero_grad()
        self.seconds += time.process_time() - start
        self.curve.append((self.seconds, loss.item()))
        self.random_state = torch.get_rng_state()

    @torch.no_grad()
    def result(self, split):
        held, total = self.task.splits()[split], 0.0
        if self.task.augment:  # some 800 passages of a text are enough to tell runs apart
            held = held.select(torch.arange(0, len(held), max(1, len(held) // 800)))
        self.model.eval()
        for indices in torch.arange(len(held)).split(64):
            inputs, labels = held.batch(indices)
            total += len(indices) * float(self.task.error(self.model(inputs), labels))
        times = {"seconds": self.seconds, "step_seconds": self.step_seconds}
        return {"error": total / len(held), "steps": len(self.curve), "curve": self.curve, **times}


def race(task, entries, seed, split):
    """The first optimizer takes `task.steps` steps, and each other as many as fit in the same CPU time."""
    runners = {name: Runner(task, name, options, seed) for name, options in entries.items()}
    leader, *others = runners.values()
    for first in range(0, task.steps, TURN):
        last, before = min(first + TURN, task.steps), leader.seconds
        for step in range(first, last):
            leader.step(step / task.steps)
        for other in others:
            while other.seconds + other.seconds / max(1, len(other.curve)) / 2 < leader.seconds:
                share = max(0, (other.seconds - before) / (leader.seconds - before))
                other.step((first + share * (last - first)) / task.steps)
    return {name: runner.result(split) for name, runner in runners.items()}


def step_cost(width, layers=4, rounds=5):
    """Return the median CPU time of `step()` and the bytes of state, for SpectralFW and for Muon."""
    optimizers, seconds = {}, {"SpectralFW": [], "Muon": []}
    for name in seconds:
        torch.manual_seed(0)
        model = GPT(256, width=width, layers=layers)
        for param in model.parameters():
            param.grad = torch.randn_like(param)
        optimizers[name] = build(name, model)
        optimizers[name].step()
    for _, name in itertools.product(range(rounds), seconds):
        start = time.process_time()
        optimizers[name].step()
        seconds[name].append(time.process_time() - start)
    return {
        name: {
            "seconds": statistics.median(seconds[name]),
            "bytes": sum(each.nbytes for state in optimizer.state.values() for each in state.values()),
        }
        for name, optimizer in optimizers.items()
    }
