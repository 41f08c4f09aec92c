"""The CIFAR runs of docs/results.md that are tuned. cifar_paper.py has the paper's own.

Every stage resumes where it was stopped.

python benchmarks/cifar_study.py STAGE ... --data FOLDER_WITH_cifar10_AND_cifar100 [--out runs/study]

Add `--set precision=float32` on a CPU that has no bfloat16 instructions.
"""

import argparse
import json
from pathlib import Path

from torch_fw.recipes.config import load_config
from torch_fw.recipes.training.train import Diverged, train

FAST = ["precision=bfloat16", "channels_last=true", "optimizer.fused=true"]
# The paper's inner loop is left behind, and sets and weight decay both spare biases and batch norm.
FAIR = ["schedule=cosine", "optimizer.momentum=0.9", "optimizer.inner_tol=0.1", "optimizer.max_inner_steps=4"]
FAIR += ["optimizer.apply_to=matrices"]
# A trial costs about an eighth of a final run: half the image size and half the epochs.
TRIAL = ["epochs=4", "data.image_size=16", "data.validation=0.1"]


def options(name, lr, **others):
    return [f"optimizer.{key}={value}" for key, value in {"name": name, "lr": lr, **others}.items()]


def box(name, lr, radius):
    return options(name, lr, constraint=f"LinfBall({radius})")


def by_layer(name, lr, constraint, relative):
    scaled = [
        f"{{match: '{m}.weight', constraint: '{constraint}', relative: {relative}}}"
        for m in ("conv*", "dense*")
    ]
    return options(name, lr, rules=f"[{', '.join(scaled)}]", constraint="LinfBall(0.1)")


def spectral(lr, radius, others):
    filters = f"[{{match: 'conv*.weight', constraint: 'SpectralBall({radius}, tol=0.01)'}}]"
    return options("stochastic_fw", lr, rescale="null", rules=filters, constraint=others)


TRIALS = {
    "stochastic_fw": [
        spectral(0.01, 4, "PerSlice(L2Ball(2))"),
        spectral(0.03, 2, "PerSlice(L2Ball(2))"),
        spectral(0.01, 4, "LinfBall(0.1)"),
        spectral(0.01, 4, "SpectralBall(4, tol=0.05)"),
        box("stochastic_fw", 1.0, 0.05),
        spectral(0.01, 4, "SpectralBall(8, tol=0.1)"),
    ],
    "adamw": [
        *(options("adamw", 3e-3, weight_decay=decay) for decay in (0.125, 0.5, 2, 8)),
        options("adamw", 1e-2, weight_decay=0.5),
        options("adamw", 3e-3, weight_decay=4),
    ],
    "adam_fw": [
        *(box("adam_fw", 3e-3, radius) for radius in (0.025, 0.05, 0.2)),
        by_layer("adam_fw", 3e-3, "L2Ball(1)", 1.0),
        by_layer("adam_fw", 3e-3, "LinfBall(1)", 2.0),
        box("adam_fw", 2e-3, 0.025),
    ],
    "sgd": [
        *(options("sgd", 0.05, weight_decay=decay) for decay in (5e-4, 2e-3, 8e-3, 3.2e-2)),
        options("sgd", 0.15, weight_decay=2e-3),
        options("sgd", 0.02, weight_decay=2.5e-2),
    ],
    "dcfw": [
        *(box("dcfw", 0.5, radius) for radius in (0.025, 0.05, 0.2)),
        by_layer("dcfw", 0.5, "L2Ball(1)", 0.5),
        by_layer("dcfw", 0.5, "LinfBall(1)", 1.0),
        box("dcfw", 0.2, 0.025),
    ],
    "adagrad_fw": [
        *(box("adagrad_fw", 0.03, radius) for radius in (0.025, 0.05, 0.2)),
        by_layer("adagrad_fw", 0.03, "L2Ball(1)", 1.0),
        box("adagrad_fw", 0.01, 0.05),
        box("adagrad_fw", 0.015, 0.025),
    ],
}


def tune():
    for name, trials in TRIALS.items():
        for index, overrides in enumerate(trials):
            yield f"tune/{name}-{index}", "cifar10_cnn", [*FAIR, *TRIAL, *overrides]


def final(out):
    """Train our best trial and the baselines' best, by validation accuracy, at full size."""

    def accuracy(trial):
        summary = out / "tune" / "{}-{}".format(*trial) / "summary.json"
        return json.loads(summary.read_text())["validation_accuracy"] if summary.exists() else 0

    trials = [(name, index) for name in TRIALS for index in range(len(TRIALS[name]))]
    sides = [[trial for trial in trials if trial[0].endswith("fw") == ours] for ours in (True, False)]
    for seed in range(3):
        for name, index in (max(side, key=accuracy) for side in sides):
            yield (
                f"final/{name}-{seed}",
                "cifar10_cnn",
                [*FAIR, "epochs=8", f"seed={seed}", *TRIALS[name][index]],
            )


def epochs_done(folder):
    summary = folder / "summary.json"
    return json.loads(summary.read_text())["epoch"] if summary.exists() else 0


def main():
    stages = {"tune": tune, "final": lambda: final(arguments.out)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("stages", nargs="+", choices=stages)
    parser.add_argument("--data", required=True)
    parser.add_argument("--out", type=Path, default=Path("runs/study"))
    parser.add_argument("--set", nargs="+", default=[], metavar="key=value", help="overrides for every run")
    arguments = parser.parse_args()
    for stage in arguments.stages:
        for name, recipe, overrides in stages[stage]():
            config = load_config(recipe, [f"data.root={arguments.data}", *FAST, *overrides, *arguments.set])
            if epochs_done(arguments.out / name) < config.epochs:
                print(f"== {name}", flush=True)
                try:
                    train(config, arguments.out / name)
                except Diverged as error:
                    print(error)


if __name__ == "__main__":
    main()
