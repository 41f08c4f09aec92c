"""The `torch-fw` command: argument parsing, and errors as one line."""

from __future__ import annotations

import argparse
import importlib.util
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

from . import __version__

_RECIPES = ("omegaconf", "rich", "matplotlib", "sklearn", "tensorboard", "torchvision", "timm")
_EXTRAS = {
    "train": ("recipes", _RECIPES),
    "compare": ("recipes", _RECIPES),
    "submit": ("cluster", (*_RECIPES, "submitit")),
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message} (see --help)\n")


def _positive(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"must be a positive integer, got {text!r}")
    return int(text)


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="torch-fw", description="Constrained training with Frank-Wolfe methods.")
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True)

    train = commands.add_parser("train", help="run or resume a recipe")
    submit = commands.add_parser("submit", help="run a sweep, locally or on Slurm")
    for command, overrides in ((train, "key=value"), (submit, "key=v1,v2")):
        command.add_argument("recipe", help="the name of a recipe, such as digits, or a YAML file")
        command.add_argument("overrides", nargs="*", metavar=overrides)
    train.add_argument("--out", type=Path, help="the run folder (default: runs/RECIPE)")
    submit.add_argument("--out", type=Path, help="the folder of the runs (default: runs/RECIPE-sweep)")
    submit.add_argument("--slurm", action="store_true", help="submit a Slurm array and return")
    submit.add_argument(
        "--dry-run", action="store_true", help="print the runs and the Slurm script, and stop"
    )
    submit.add_argument(
        "--parallel", type=_positive, help="runs at a time (default: 1 locally, 256 on Slurm)"
    )
    submit.add_argument("--nodes", type=_positive, default=1, help="nodes for each run")
    submit.add_argument(
        "--gpus", type=_positive, default=0, help="GPUs on each node, with a process for each"
    )
    submit.add_argument("--cpus", type=_positive, help="CPUs for each process")
    submit.add_argument("--memory", type=_positive, metavar="GB", help="memory on each node")
    submit.add_argument(
        "--minutes", type=_positive, default=1440, help="time limit, after which a run is requeued"
    )
    submit.add_argument("--partition")
    submit.add_argument("--account")

    compare = commands.add_parser("compare", help="print a table of runs and draw their curves")
    compare.add_argument(
        "runs", nargs="+", type=Path, metavar="RUN_DIR", help="a run folder, or a folder of them"
    )
    compare.add_argument(
        "--out", type=Path, default=Path("compare.png"), help="the figure (default: %(default)s)"
    )

    qap = commands.add_parser("qap", help="solve quadratic assignment problems in QAPLIB's format")
    qap.add_argument("files", nargs="+", type=Path, metavar="FILE")
    qap.add_argument("--method", default="dcfw", choices=["dcfw", "fw", "random"])
    qap.add_argument("--polish", action=argparse.BooleanOptionalAction, default=True, help="local search")
    qap.add_argument("--time-limit", type=float, metavar="SECONDS", help="restart for this long on each file")
    qap.add_argument("--maximize", action="store_true")
    qap.add_argument("--seed", type=int, default=0)
    qap.add_argument("--json", type=Path, metavar="FILE", help="write the results here too")

    traffic = commands.add_parser("traffic", help="find the equilibrium of a road network in TNTP's format")
    traffic.add_argument("net", type=Path, metavar="NET", help="the links, such as SiouxFalls_net.tntp")
    traffic.add_argument("trips", type=Path, metavar="TRIPS", help="the trips between zones")
    traffic.add_argument("--gap", type=float, default=1e-10, help="relative gap (default: %(default)s)")
    traffic.add_argument("--out", type=Path, metavar="FILE", help="write each link's flow and time as CSV")
    traffic.add_argument("--plot", type=Path, metavar="FILE", help="draw the convergence, as PNG, PDF or SVG")
    traffic.add_argument("--time-limit", type=float, metavar="SECONDS", help="stop after this long")
    traffic.add_argument("--max-iter", type=_positive, default=1000, help="(default: %(default)s)")
    traffic.add_argument("--system-optimum", action="store_true", help="minimise the total cost instead")
    for name in ("toll", "length"):
        meaning = f"the time that a unit of {name} is worth (default: as in NET, or 0)"
        traffic.add_argument(f"--{name}-weight", type=float, metavar="WEIGHT", help=meaning)
    traffic.add_argument("--quiet", action="store_true", help="show no progress")
    return parser


def _train(recipe: str, overrides: list[str], out: Path | None) -> int:
    from .recipes.config import load_config
    from .recipes.train import Diverged, Interrupted, train

    try:
        train(load_config(recipe, overrides), out or Path("runs", Path(recipe).stem))
    except (Diverged, Interrupted) as error:
        return _fail(error, 128 + error.number if isinstance(error, Interrupted) else 1)
    return 0


def _submit(recipe: str, overrides: list[str], out: Path | None, dry_run: bool, **resources: Any) -> int:
    from .recipes.launch import Resources, submit
    from .recipes.sweep import expand

    runs = expand(recipe, overrides, out or Path("runs", f"{Path(recipe).stem}-sweep"))
    failed = submit(runs, Resources(**resources), dry_run)
    return _fail(f"{failed} of {len(runs)} runs failed", 1) if failed else 0


def _compare(runs: list[Path], out: Path) -> int:
    from .recipes.compare import compare

    print(compare(runs, out), f"Plot: {out}", sep="\n")
    return 0


def _qap(**options: Any) -> int:
    from .problems.qap_command import solve_files

    solve_files(**options)
    return 0


def _traffic(**options: Any) -> int:
    from .problems.traffic_command import assign_files

    result = assign_files(**options)
    return 0 if result.success else _fail(f"the gap is {result.gap:.2e}: {result.message}", 1)


def _fail(error: object, status: int) -> int:
    print(f"torch-fw: error: {' '.join(str(error).split())}", file=sys.stderr)
    return status


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. The status is 2 for bad input, 1 for a failed run, and 128 + n after signal n."""
    parser = _parser()
    arguments, rest = parser.parse_known_args(argv)  # argparse stops taking positionals at the first option
    options = vars(arguments)
    listed = next((name for name in ("overrides", "runs", "files") if name in options), None)
    if unknown := [word for word in rest if word.startswith("-")]:
        parser.error(f"unknown option {unknown[0]}")
    if listed is not None:
        options[listed] += rest if listed == "overrides" else map(Path, rest)
    elif rest:
        parser.error(f"unexpected argument {rest[0]}")

    command = options.pop("command")
    extra, modules = _EXTRAS.get(command, ("", ()))
    if missing := [module for module in modules if importlib.util.find_spec(module) is None]:
        return _fail(f"{command} needs {missing[0]}; in the checkout, run: pip install '.[{extra}]'", 2)
    commands: dict[str, Any] = {
        "train": _train,
        "submit": _submit,
        "compare": _compare,
        "qap": _qap,
        "traffic": _traffic,
    }
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: print(f"warning: {message}", file=sys.stderr)
            return commands[command](**options)
    except (ValueError, OSError) as error:
        return _fail(error, 2)
    except KeyboardInterrupt:
        return _fail("interrupted", 130)
