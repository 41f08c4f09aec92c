"""`SpectralFW` with its defaults against Muon and AdamW that are tuned for each task, at equal CPU time.

    python benchmarks/payoffs/zoo.py llama vit --data FOLDER [--only muon adamw]

Every run's figures go to zoo.json, so the same command resumes. With no task, this prints the table.
It needs `pip install transformers timm peft scikit-learn`, and downloads three pretrained models.
"""

import argparse
import functools
import math
from pathlib import Path

import torch
import zoo_methods as methods
import zoo_tasks as tasks
from harness import Run, search

TASKS = {task.name: task for task in tasks.CHOSEN_ON + tasks.SET_ASIDE}
NOISE = 0.002  # a search does not follow a smaller gain


def losses(task, model):
    return {split: round(-task.quality(model, split), 4) for split in ("validation", "test")}


class Runs:
    """The runs of one task. Those of a method that is not to be trained read as NaN until they are done."""

    def __init__(self, kind, options, trained):
        self.task, self.trained = kind(options.data, options.out, ledger=options.ledger), trained
        self.task.reference = functools.partial(methods.muon, self.task)
        self.task.keeps_weights, self.task.clip_norm = False, 1.0

    def loss(self, method, setting, split, seed=0):
        run = Run(self.task, method, setting, seed)
        if "losses" not in run.measures:
            if method.__name__ not in self.trained:
                return math.nan
            run.measure(losses)
            print(f"{self.task.name}: {run.name}: {run.measures}", flush=True)
        return loss if math.isfinite(loss := run.measures["losses"][split]) else math.inf

    def tuned(self, method):
        lr, adamw_lr, alone = self.task.rates
        start, factors = {"lr": alone, "decay": 0.1}, {"lr": (2, 0.5), "decay": (4,)}
        if method is methods.muon:
            start = {"lr": lr, "adamw_lr": adamw_lr, "decay": 0.02}
            factors = {"lr": (2, 0.5), "adamw_lr": (2.5, 0.4), "decay": (4,)}
        return search(start, lambda setting: -self.loss(method, setting, "validation"), factors, noise=NOISE)


def main(words=None):
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("tasks", nargs="*", metavar="TASK", help=", ".join(TASKS))
    parser.add_argument("--data", type=Path, help="holds cifar10/{train,test}/CLASS/* and shakespeare.txt")
    parser.add_argument("--only", nargs="+", choices=["muon", "adamw", "spectral_fw"])
    parser.add_argument("--out", type=Path, default=Path("runs/zoo"))
    parser.add_argument("--ledger", type=Path, default=Path(__file__).with_suffix(".json"))
    options = parser.parse_args(words)
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    methods.give_muon_the_quicker_dtype()
    for name in options.tasks:
        runs = Runs(TASKS[name], options, options.only)
        print(name, runs.tuned(methods.muon), runs.tuned(methods.adamw))


if __name__ == "__main__":
    main()
