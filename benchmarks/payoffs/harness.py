"""Trains for equal CPU time, tunes on validation data, and keeps every run so that a study resumes."""

import json
import os
import statistics
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import torch


@dataclass
class Training:
    """A model and its optimizers. The hooks get the share of the steps that has passed."""

    model: torch.nn.Module
    optimizers: list
    before_step: Callable = lambda progress: None
    after_step: Callable = lambda progress: None
    finish: Callable = lambda model: model
    start: Callable = lambda steps: None  # is told the length of the run
    uneven: bool = False  # whether the cost of a step changes along a run


@dataclass
class Task:
    """Data and a model. A subclass has `name`, `steps`, `model()`, `loss(model)` and `reference()`."""

    data: Path
    out: Path
    seeds: int = 3
    ledger: Path | None = None  # one file for the measures of all runs, in place of one in each run's folder
    timed_steps = 100
    untimed_steps = 1  # before those
    keeps_weights = True
    clip_norm = None
    reference_method = None  # a method that is the reference at every setting, and so need not be timed


@dataclass
class Side:
    """One method in a comparison: `method(task, **setting)` gives a `Training` for each trial's setting."""

    name: str
    method: Callable
    trials: list = field(default_factory=list)


def trials(names, *rows):
    """Return a setting for each row of values."""
    return [dict(zip(names.split(), row, strict=True)) for row in rows]


def step(task, training, progress):
    training.model.zero_grad()
    task.loss(training.model).backward()
    if task.clip_norm:
        torch.nn.utils.clip_grad_norm_(training.model.parameters(), task.clip_norm)
    training.before_step(progress)
    for optimizer in training.optimizers:
        optimizer.step()
    training.after_step(progress)


def train(task, training, steps):
    """Warm up over 5% of the steps, and decay linearly over the last 60%."""
    training.start(steps)
    groups = [group for optimizer in training.optimizers for group in optimizer.param_groups]
    rates = [group["lr"] for group in groups]
    for done in range(steps):
        for group, rate in zip(groups, rates, strict=True):
            group["lr"] = rate * min((done + 1) / (0.05 * steps), 1, (1 - done / steps) / 0.6)
        step(task, training, done / steps)


def affordable_steps(task, method, setting):
    """Return how many steps take the CPU time of `task.steps` steps of `task.reference()`.

    The two are timed in turns, since a shared machine's speed drifts. Rates and radii do not change the cost.
    """
    kinds = [
        f"{key}={value}"
        for key, value in sorted(setting.items())
        if key == "start" or not isinstance(value, float)
    ]
    file = task.out / task.name / f"{','.join([method.__name__, *kinds])}.steps"
    if task.reference_method is method:
        return task.steps
    if not file.exists():
        reference, training, seconds = task.reference(), method(task, **setting), ([], [])
        turns = min(task.steps, 10 * task.timed_steps) if training.uneven else task.timed_steps
        training.start(turns)
        for turn in range(task.untimed_steps + turns):
            for each, times in zip((training, reference), seconds, strict=True):
                if each is training or turn % max(1, turns // task.timed_steps) == 0:
                    start = time.process_time()
                    step(task, each, turn / turns if each.uneven else 0.75)
                    times.append(time.process_time() - start)
        own, usual = (statistics.mean(times[task.untimed_steps :]) for times in seconds)
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text(str(round(task.steps * usual / own)))
    return int(file.read_text())


def _key(function, arguments):
    return " ".join([function.__name__, *map(str, arguments)])


class Run:
    """One method, setting and seed. It trains when a measure that is not on disk is asked for."""

    def __init__(self, task, method, setting, seed):
        self.task, self.method, self.setting, self.seed = task, method, setting, seed
        words = [
            method.__name__,
            *(f"{key}={value}" for key, value in sorted(setting.items())),
            *([f"code={method.code}"] if hasattr(method, "code") else []),
            f"seed={seed}",
        ]
        self.name = ",".join(words)
        self.folder = task.out / task.name / self.name
        self.file = task.ledger or self.folder / "measures.json"
        self.measures = self._read().get(f"{task.name}: {self.name}", {}) if task.ledger else self._read()
        self._model = None

    def _read(self):
        return json.loads(self.file.read_text()) if self.file.exists() else {}

    def _steps(self):
        """Later seeds and later code take as many steps as the first did, so they may run on any machine."""
        first = Run(self.task, self.method, self.setting, 0)
        start = f"{self.task.name}: {first.name.partition('code=')[0]}"
        earlier = [run for name, run in first._read().items() if name.startswith(start)]
        steps = (earlier or [first.measures])[0].get("steps")
        return steps or affordable_steps(self.task, self.method, self.setting)

    def model(self):
        if self._model is None:
            steps = self._steps()
            torch.manual_seed(self.seed)
            training = self.method(self.task, **self.setting)
            weights = self.folder / "weights.pt"
            if self.measures and weights.exists():
                training.model.load_state_dict(torch.load(weights))
            else:
                start = time.process_time()
                train(self.task, training, steps)
                self.measures = {"steps": steps, "seconds": round(time.process_time() - start, 1)}
                self.folder.mkdir(parents=True, exist_ok=True)
                if self.task.keeps_weights:
                    torch.save(training.model.state_dict(), weights)
                self._save()
            self._model = training.finish(training.model).eval()
        return self._model

    def measure(self, function, *arguments):
        """Return `function(task, model, *arguments)`, which must leave the model as it is."""
        key = _key(function, arguments)
        if key not in self.measures:
            model = self.model()
            torch.manual_seed(0)
            self.measures[key] = function(self.task, model, *arguments)
            self._save()
        return self.measures[key]

    def peek(self, function, *arguments):
        """Return the measure if it is on disk, and otherwise None."""
        return self.measures.get(_key(function, arguments))

    def _save(self):
        partial = self.file.with_suffix(f".{os.getpid()}.partial")
        if self.task.ledger:
            runs = sorted((self._read() | {f"{self.task.name}: {self.name}": self.measures}).items())
            lines = ",\n".join(f"{json.dumps(name)}: {json.dumps(each)}" for name, each in runs)
            partial.write_text(f"{{\n{lines}\n}}\n")
        else:
            partial.write_text(json.dumps(self.measures))
        partial.replace(self.file)


def parse_study(parser, words, script, kind, known):
    """Add the arguments of a script with a ledger, and return all. `names` says what to run.

    New runs may have other data or settings, so only --ledger adds them to the committed ones.
    """
    script = Path(script)
    parser.add_argument("names", nargs="*", metavar=kind.upper(), help=", ".join(known))
    parser.add_argument("--data", type=Path, help="holds cifar10/{train,test}/CLASS/* and shakespeare.txt")
    parser.add_argument("--out", type=Path, default=Path("runs", script.stem))
    committed = script.with_suffix(".json")
    meaning = (
        f"the file of runs (default: {committed.name} in --out, or the committed one if no {kind} is named)"
    )
    parser.add_argument("--ledger", type=Path, help=meaning)
    options = parser.parse_args(words)
    if unknown := [name for name in options.names if name not in known]:
        parser.error(f"a {kind} is one of {', '.join(known)}, got {unknown[0]}")
    if options.names and not (options.data and options.data.is_dir()):
        parser.error(f"--data must be a folder, got {options.data}")
    if options.ledger is None:
        options.ledger = options.out / committed.name if options.names else committed
    if options.names:
        options.ledger.parent.mkdir(parents=True, exist_ok=True)
    return options


def search(start, score, factors, allowed=lambda key, value: True, noise=0.0):
    """Multiply each number in turn by the first of its factors that helps, for as long as that does."""
    best = start
    for key, choices in factors.items():
        first = best
        for factor in choices:
            while allowed(key, value := float(f"{best[key] * factor:.6g}")):
                if not score(best) + noise < score(best | {key: value}):
                    break
                best = best | {key: value}
            if best is not first:
                break
    return best
