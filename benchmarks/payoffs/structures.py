"""`constrain` against the usual ways to a sparse, quantised, low-rank or certified model, at equal CPU time.

    python benchmarks/payoffs/structures.py two_four ternary --data FOLDER [--long [RUNS]]

Each way is tuned on short runs. With --long, `constrain` and its best rival then run for ten minutes, with
three seeds. Every run's figures go to structures.json in --out, so the same command resumes.
With no study, this prints the committed ones. PARQ needs `pip install torchao`.
"""

import argparse
from dataclasses import dataclass
from itertools import chain
from statistics import mean

import certificates
import structure_methods as ways
import torch
from harness import Run, parse_study, search
from structure_tasks import Code, Convolutions

import torch_fw as fw

SEEDS = 3
OURS, IN_A_BALL, DENSE = "`constrain`", "`constrain`, in a ball", "No structure"


@dataclass
class Study:
    task: type
    structure: str
    ways: dict  # by name: a method, and the setting that the search starts from


def way(method, base, lr, **setting):
    return method, {"base": base, "lr": lr, **setting}


def _with_dense(task, structure, base, lr, rivals):
    ours = way(ways.constrained, base, lr, structure=structure)
    rivals = {
        name: way(method, base, **{"lr": lr, "structure": structure} | more)
        for name, (method, more) in rivals.items()
    }
    return Study(task, structure, {OURS: ours, **rivals, DENSE: way(ways.dense, base, lr)})


_ZEROS = {
    "Gradual pruning": (ways.gradual, {}),
    "An ℓ1 penalty, then `prune`": (ways.penalised, {"strength": 5e-4}),
}
_PATTERN = {
    "SR-STE": (ways.straight_through, {"decay": 0.04}),
    "Prune and retrain": (ways.prune_and_retrain, {"start": 0.3}),
}
_LEVELS = {"Straight-through": (ways.straight_through, {"start": 0.3}), "PARQ": (ways.parq, {"start": 0.2})}
STUDIES = {
    "sparse_90": _with_dense(Convolutions, "Sparse(0.9)", "adamw", 0.01, _ZEROS),
    "sparse_98": _with_dense(Convolutions, "Sparse(0.98)", "adamw", 0.01, _ZEROS),
    "two_four": _with_dense(Code, "Sparse('2:4')", "adamw", 0.016, _PATTERN),
    "ternary": _with_dense(Code, "Quantized(3)", "adamw", 0.016, _LEVELS),
    "four_bits": _with_dense(Code, "Quantized(16)", "adamw", 0.016, _LEVELS),
    "low_rank": _with_dense(Code, "LowRank(8)", "adamw", 0.016, {"Thin from the start": (ways.thin, {})}),
    "certified": Study(
        certificates.Certified,
        "Orthogonal()",
        {
            OURS: way(certificates.constrained, "adamw", 0.004, scale=0.15),
            IN_A_BALL: way(certificates.constrained, "adamw", 0.008, scale=0.15, kind="SpectralBall(1)"),
            "PyTorch's `orthogonal`": way(certificates.parametrised, "adamw", 0.008, scale=0.15),
        },
    ),
}


def scores(task, model, structure):
    """Return the quality on both splits, of a model that must have the structure."""
    weights = ways.as_rows(task, model) if structure else []
    if structure and isinstance(kind := fw.parse_constraint(structure), fw.Sparse) and kind.sparsity != "2:4":
        weights = [torch.cat([each.flatten() for each in weights])]  # pruning may favour some layers
        kind = fw.Sparse(kind.sparsity - 1e-4)
    if not all(kind.contains(each) for each in weights):
        raise RuntimeError(f"the model lacks the structure {structure}")
    found = {split: round(task.quality(model, split), 4) for split in ("validation", "test")}
    return found | (certificates.attack(task, model) if isinstance(task, certificates.Certified) else {})


class Runs:
    """The runs of one study. Without `trains`, one that has not been done reads as None."""

    def __init__(self, study, options, trains):
        self.study, self.trains = study, trains
        self.short, self.long = (
            study.task(options.data, options.out, ledger=options.ledger) for _ in range(2)
        )
        self.long.name, self.long.steps = f"{self.long.name}, long", self.long.long_steps

    def figures(self, task, name, setting, seed=0, trains=True):
        run = Run(task, self.study.ways[name][0], setting, seed)
        structure = (
            None if run.method in (ways.dense, ways.thin) else setting.get("kind", self.study.structure)
        )
        if not ((self.trains and trains) or run.peek(scores, structure)):
            return None
        fresh, found = not run.measures, run.measure(scores, structure)
        found = found | {key: run.measures[key] for key in ("steps", "seconds")}
        if fresh:
            print(f"{task.name}: {run.name}: {found}", flush=True)
        return found

    def tuned(self, name):
        """Halve and double each number in turn, and go on for as long as that helps."""
        start = self.study.ways[name][1]

        def score(setting):
            found = self.figures(self.short, name, setting)
            return found["validation"] if found and found["validation"] == found["validation"] else -1e9

        numbers = {key: (2, 0.5) for key, value in start.items() if isinstance(value, float)}
        return search(start, score, numbers, _allowed)

    def lengthened(self, settings, shorts, most):
        """Return each way's long runs. They halve lr, and SR-STE's decay falls as our pull does."""
        rivals = [name for name, each in shorts.items() if each and name not in (OURS, IN_A_BALL, DENSE)]
        pair = [OURS, *sorted(rivals, key=lambda name: shorts[name]["validation"])[-1:]]
        dense = [(DENSE, 0)] * (DENSE in settings)
        first, *later = ([(name, seed) for name in pair] for seed in range(SEEDS))
        factors, found = {"lr": 0.5, "decay": round((self.short.steps / self.long.steps) ** 0.5, 2)}, {}
        for place, (name, seed) in enumerate(chain(first, *later, dense)):
            longer = {key: value * factors[key] for key, value in settings[name].items() if key in factors}
            if each := self.figures(self.long, name, settings[name] | longer, seed, trains=place < most):
                found.setdefault(name, []).append(each)
        return found


def _allowed(key, value):
    least, most = {"start": (0.05, ways.WITHIN)}.get(key, (0, 1))
    return least < value < most


def _cell(runs):
    if not runs:
        return "not run"
    values = [abs(each["test"]) for each in runs]
    form = ".3f" if max(values) < 10 else ".1f"
    spread = f" ({min(values):{form}} to {max(values):{form}}, {len(runs)} seeds)" * (len(runs) > 1)
    return f"{mean(values):{form}}{spread} | {runs[0]['steps']:,}"


def main(words=None):
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--long", nargs="?", type=int, const=99, default=0, help="at most so many a study")
    options = parse_study(parser, words, __file__, "study", STUDIES)
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)  # weights that decay to nothing would slow some ways down
    rows = ["| Study | Way | Setting | Short run | Steps | Ten minutes | Steps |", "|---" * 7 + "|"]
    for title in options.names or STUDIES:
        runs = Runs(STUDIES[title], options, trains=bool(options.names))
        settings = {name: runs.tuned(name) for name in runs.study.ways}
        shorts = {name: runs.figures(runs.short, name, each) for name, each in settings.items()}
        longs = runs.lengthened(settings, shorts, options.long)
        for name, setting in settings.items():
            shown = ", ".join(
                f"{key} {value:g}" for key, value in setting.items() if isinstance(value, float)
            )
            cells = [
                _cell(each) + " |" * (not each)
                for each in (list(filter(None, [shorts[name]])), longs.get(name))
            ]
            rows.append(f"| {' | '.join([title, name, shown, *cells])} |")
    print(*rows, sep="\n")


if __name__ == "__main__":
    main()
