"""`SpectralFW` with its defaults against Muon and AdamW that are tuned for each task, at equal CPU time.

    python benchmarks/payoffs/zoo.py llama vit --data FOLDER [--only muon adamw]

Every run's figures go to zoo.json in --out, so the same command resumes. With no task, this prints the
committed ones.
It needs `pip install transformers timm peft scikit-learn`, and downloads six pretrained models.
"""

import argparse
import math
from statistics import mean

import zoo_methods as methods
import zoo_tasks as tasks
from harness import Run, parse_study, search

TASKS = {task.name: task for task in tasks.ALL}
METHODS = ["muon", "adamw", "tuned_adamw", "spectral_fw"]
HEADER = [
    "Task",
    "Seeds",
    "Defaults",
    "Muon",
    "So we are",
    "AdamW",
    "Steps, ours / Muon's",
    "Muon's setting",
    "AdamW's",
]
NOISE = 0.002  # a search does not follow a smaller gain


def losses(task, model):
    return {split: round(-task.quality(model, split), 4) for split in ("validation", "test")}


class Runs:
    """The runs of one task. Those of a method that is not to be trained read as NaN until they are done."""

    def __init__(self, kind, options):
        self.task = methods.against_muon(kind, options)
        self.trained, self.seeds = options.only * bool(options.names), options.seeds

    def loss(self, method, setting, split, seed=0):
        run = Run(self.task, method, setting, seed)
        if not run.peek(losses):
            if method.__name__ not in self.trained:
                return math.nan
            run.measure(losses)
            print(f"{self.task.name}: {run.name}: {run.measures}", flush=True)
        return loss if math.isfinite(loss := run.measures["losses"][split]) else math.inf

    def tuned(self, method):
        lr, adamw_lr, alone = self.task.rates
        decay, changes = getattr(self.task, "adamw_decay", (0.1, (4,)))
        start, factors = {"lr": alone, "decay": decay}, {"lr": (2, 0.5), "decay": changes}
        if method is methods.muon:
            start = {"lr": lr, "adamw_lr": adamw_lr, "decay": 0.02}
            factors = {"lr": (2, 0.5), "adamw_lr": (2.5, 0.4), "decay": (4,)}
        return search(start, lambda setting: -self.loss(method, setting, "validation"), factors, noise=NOISE)

    def tests(self, method, setting):
        """Return the test loss of each seed that has been run, or NaN if none has."""
        found = [self.loss(method, setting, "test", seed) for seed in range(self.seeds)]
        return [each for each in found if not math.isnan(each)] or [math.nan]

    def row(self):
        """Tune on the first seed. Ours and Muon show their mean over the seeds that they all have."""
        muon, adamw = self.tuned(methods.muon), self.tuned(methods.adamw)
        sides = [(methods.spectral_fw, {}), (methods.muon, muon)]
        tests = [self.tests(*side) for side in sides]
        seeds = min((len(each) for each in tests if not math.isnan(each[0])), default=1)
        ours, theirs = (mean(each[:seeds]) for each in tests)
        steps = (Run(self.task, *side, 0).measures.get("steps", 0) for side in sides)
        return [
            self.task.name,
            str(seeds),
            f"{ours:.3f}",
            f"{theirs:.3f}",
            self.verdict(ours - theirs, theirs),
            f"{self.loss(methods.tuned_adamw, adamw, 'test'):.3f}",
            " / ".join(f"{each:,}" for each in steps),
            *(", ".join(f"{value:g}" for value in each.values()) for each in (muon, adamw)),
        ]

    def verdict(self, excess, muon):
        """Level is within 0.01, and far behind is 5% of the loss, unless the task has its own margins."""
        level, far = getattr(self.task, "margins", (0.01, 0.05 * muon))
        limits = {"ahead": -level, "level": level, "behind": far, "far behind": math.inf}
        return next((word for word, limit in limits.items() if excess <= limit), "not run")


def main(words=None):
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--only", nargs="+", choices=METHODS, default=METHODS, help="train only these")
    parser.add_argument("--seeds", type=int, default=3, help="of SpectralFW and of tuned Muon")
    options = parse_study(parser, words, __file__, "task", TASKS)
    rows = [Runs(TASKS[name], options).row() for name in options.names or TASKS]
    print(*(f"| {' | '.join(row)} |" for row in [HEADER, ["---"] * len(HEADER), *rows]), sep="\n")


if __name__ == "__main__":
    main()
