"""Networks in a set: our optimizers beside SGD and AdamW with a projection by hand, at equal CPU time.

    python benchmarks/payoffs/in_a_set.py cnn transformer wide --data FOLDER

Each method's rate is searched by factors of 3 on validation data, and four further seeds give its test
figure, with its standard error. If one of those diverges, the rate falls once more.
The runs go to in_a_set.json in --out, and with no task this prints the committed ones.
"""

import argparse
import json
import math
import statistics
import time
from functools import partial

import by_hand
import torch
from harness import parse_study, search
from images import Images
from text import Text
from torch import nn

import torch_fw as fw
from torch_fw.recipes.models.gpt import GPT

DIVERGED = -1e9


class Convolutions(Images):
    name, seconds = "cnn", 5


class Transformer(Text):
    name, seconds, context, held_out = "transformer", 8, 64, 256

    def model(self):
        return GPT(
            1 + max(int(part.max()) for part in self.splits.values()), self.context, width=128, layers=2
        )


class Wide(Images):
    """One hidden layer of 1024 × 768, on images of half the size."""

    name, seconds = "wide", 5

    def model(self):
        self.splits  # noqa: B018 (read the data before the clock starts)
        return nn.Sequential(
            nn.AvgPool2d(2), nn.Flatten(), nn.Linear(768, 1024), nn.ReLU(), nn.Linear(1024, 10)
        )

    def weights(self, model):
        return {"2.weight": model[2].weight}


SETS = {
    "nuclear": fw.NuclearBall(1),
    "spectral": fw.SpectralBall(1),
    "ℓ1": fw.L1Ball(1),
    "k-sparse": fw.KSparsePolytope(1, 0.25),
}


def sets_for(task, model, name):
    """The radius is a weight's first norm, so that it binds. The wide nuclear layer has 50, far less."""
    sets = {}
    for weight in task.weights(model).values():
        tight = (task.name, name) == ("wide", "nuclear")
        sets[weight] = SETS[name].scaled(50 if tight else SETS[name].usage(weight))
        weight.detach().copy_(sets[weight].project(weight))
    return sets


def ours(kind, model, sets, lr):
    free = {"params": [param for param in model.parameters() if param not in sets], "constraint": None}
    return kind([free, *({"params": [w], "constraint": each} for w, each in sets.items())], lr), math.inf


def constrained(model, sets, lr):
    optimizer = torch.optim.AdamW(model.parameters(), lr, weight_decay=0)
    fw.constrain(optimizer, model, {name: sets[w] for name, w in model.named_parameters() if w in sets})
    return optimizer, math.inf


def sgd(every, model, sets, lr):
    return torch.optim.SGD(model.parameters(), lr / 10, 0.9), every


def adamw(every, model, sets, lr):
    return torch.optim.AdamW(model.parameters(), lr, weight_decay=0), every


#: Each gives an optimizer and the steps between projections by hand, and has a rate to start the search from.
METHODS = {
    "DCFW": (partial(ours, fw.DCFW), 0.9),
    "SGD": (partial(sgd, 1), 0.9),
    "SGD, SVD": (partial(sgd, 1), 0.9),
    "SGD, every 20": (partial(sgd, 20), 0.9),
    "AdamFW": (partial(ours, fw.AdamFW), 0.003),
    "constrain": (constrained, 0.003),
    "AdamW": (partial(adamw, 1), 0.003),
    "AdamW, SVD": (partial(adamw, 1), 0.003),
    "AdamW, every 20": (partial(adamw, 20), 0.003),
}


def train(task, name, method, lr, seed):
    """Warm up over 5% of the time, and decay linearly over the last 60%."""
    torch.manual_seed(seed)
    sets = sets_for(task, model := task.model(), name)
    optimizer, every = METHODS[method][0](model, sets, lr)
    rate, start, steps = optimizer.param_groups[0]["lr"], time.process_time(), 0
    while (spent := (time.process_time() - start) / task.seconds) < 1:
        for group in optimizer.param_groups:
            group["lr"] = rate * min(0.1 + spent / 0.05, 1, (1 - spent) / 0.6)
        optimizer.zero_grad()
        (loss := task.loss(model)).backward()
        if not all(each.isfinite() for each in (loss, *(w.grad.sum() for w in sets))):
            return {"steps": steps, "validation": DIVERGED, "test": DIVERGED}
        optimizer.step()
        if (steps := steps + 1) % every == 0:
            for weight, each in sets.items():
                by_hand.project(weight, each, svd="SVD" in method)
    usage = statistics.mean(each.usage(weight) for weight, each in sets.items())
    for weight, each in sets.items():
        weight.detach().copy_(each.project(weight))
    split = "test" if seed else "validation"
    quality = task.quality(model.eval(), split)
    return {
        "steps": steps,
        "usage": round(usage, 2),
        split: round(quality, 3) if math.isfinite(quality) else DIVERGED,
    }


def cell(task, name, method, options):
    """Return the test figure and the rate, and train what the ledger lacks if the task was asked for."""

    def run(lr, seed):
        runs = json.loads(options.ledger.read_text()) if options.ledger.exists() else {}
        if (key := f"{task.name}: {name},{method},lr={lr:.2g},seed={seed}") not in runs:
            if task.name not in options.names:
                raise KeyError(key)
            runs[key] = train(task, name, method, lr, seed)
            lines = (f"{json.dumps(each)}: {json.dumps(runs[each])}" for each in sorted(runs))
            options.ledger.write_text("{\n" + ",\n".join(lines) + "\n}\n")
        return runs[key]

    if "SVD" in method and name not in ("nuclear", "spectral"):
        return ""
    try:
        lr = search(
            {"lr": METHODS[method][1]}, lambda each: run(each["lr"], 0)["validation"], {"lr": (3, 1 / 3)}
        )["lr"]
        while DIVERGED in (tests := [run(lr, seed)["test"] for seed in (1, 2, 3, 4)]):
            lr /= 3
    except KeyError:
        return ""
    digits = 3 if task.name == "transformer" else 1
    return f"{abs(statistics.mean(tests)):.{digits}f} ± {statistics.stdev(tests) / 2:.{digits}f} ({lr:.1g})"


def main(words=None):
    kinds = {kind.name: kind for kind in (Convolutions, Transformer, Wide)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    options = parse_study(parser, words, __file__, "task", kinds)
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    print(f"| Task | Set | {' | '.join(METHODS)} |", "|---" * (2 + len(METHODS)) + "|", sep="\n")
    for task in (kind(options.data, options.out) for kind in kinds.values()):
        for name in SETS:
            cells = [cell(task, name, method, options) for method in METHODS]
            print(f"| {task.name} | {name} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
