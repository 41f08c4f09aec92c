"""The `torch-fw` command: argument parsing, and errors as one line."""

import argparse
import importlib.util
import os
import sys
import textwrap
import time
import warnings
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NoReturn

from . import __version__
from .recipe_files import recipe_folder, shipped_recipes

_RECIPES = ("omegaconf", "rich", "matplotlib", "sklearn", "tensorboard", "torchvision", "timm", "safetensors")
_EXTRAS = {
    **dict.fromkeys(("train", "keys", "compare", "export", "predict"), ("recipes", _RECIPES)),
    "submit": ("cluster", (*_RECIPES, "submitit")),
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message} (see --help)\n")


def _positive(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"must be a positive integer, got {text!r}")
    return int(text)


def _share(text: str) -> float:
    with suppress(ValueError):
        if 0 <= (share := float(text[:-1]) / 100 if text.endswith("%") else float(text)) < 1:
            return share
    raise argparse.ArgumentTypeError(f"must be a share from 0 to below 1, such as 0.9 or 90%, got {text!r}")


def _share_or_pattern(text: str) -> float | str:
    return text if ":" in text else _share(text)


def _recipe_list() -> str:
    """List the recipes by the first line of each file."""
    lines = ["recipes (torch-fw keys RECIPE explains their keys):"]
    for name, path in shipped_recipes().items():
        about = path.read_text(encoding="utf-8").partition("\n")[0].removeprefix("# ")
        lines += textwrap.wrap(about, 100, initial_indent=f"  {name:23}", subsequent_indent=" " * 25)
    lines += ["", f"Their files, to copy and edit, are in {recipe_folder()}"]
    return "\n".join(lines)


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="torch-fw", description="Constrained training with Frank-Wolfe methods.")
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True)
    for add in (_add_training, _add_trained, _add_problems):
        add(commands)
    check = commands.add_parser("check", help="test this machine's devices against the plain CPU path")
    check.add_argument("--device", help="such as cuda:1 (default: those that are found)")
    return parser


def _add_model_option(command: argparse.ArgumentParser) -> None:
    meaning = "your own model: a function of the number of classes, in a file or a module"
    command.add_argument("--model", metavar="FILE.py:FUNCTION", help=meaning)


def _add_training(commands: Any) -> None:
    listing = {"epilog": _recipe_list(), "formatter_class": argparse.RawDescriptionHelpFormatter}
    train = commands.add_parser("train", help="run or resume a recipe", **listing)
    keys = commands.add_parser("keys", help="print a recipe's keys, with values and meanings", **listing)
    submit = commands.add_parser("submit", help="run a sweep, locally or on Slurm", **listing)
    for command, overrides in ((train, "key=value"), (keys, "key=value"), (submit, "key=v1,v2")):
        command.add_argument("recipe", help="the name of a recipe, such as digits, or a YAML file")
        command.add_argument("overrides", nargs="*", default=[], metavar=overrides)
    _add_model_option(train)
    _add_model_option(submit)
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
    meaning = "any long option of sbatch, such as qos=high or exclusive; repeat for more"
    submit.add_argument("--sbatch", action="append", default=[], metavar="OPTION", help=meaning)
    meaning = "a line of shell that a Slurm job runs first; repeat for more"
    submit.add_argument("--setup", action="append", default=[], metavar="LINE", help=meaning)

    compare = commands.add_parser("compare", help="print a table of runs and draw their curves")
    compare.add_argument(
        "runs", nargs="+", type=Path, metavar="RUN_DIR", help="a run folder, or a folder of them"
    )
    compare.add_argument(
        "--out", type=Path, default=Path("compare.png"), help="the figure (default: %(default)s)"
    )


def _add_trained(commands: Any) -> None:
    export = commands.add_parser("export", help="write a run's model to a file, cut down if you like")
    predict = commands.add_parser("predict", help="name the class of images, or continue a text")
    for command in (export, predict):
        command.add_argument("run", type=Path, metavar="RUN", help="a run folder")
        _add_model_option(command)
    export.add_argument(
        "--out", type=Path, required=True, metavar="FILE", help="a .pt2 program, or .safetensors weights"
    )
    export.add_argument(
        "--prune", type=_share_or_pattern, metavar="SHARE|2:4", help="zero the smallest weights"
    )
    export.add_argument("--rank", type=_positive, metavar="R", help="replace wide layers by two of this rank")
    export.add_argument("--filters", type=_share, metavar="SHARE", help="remove this share of the filters")
    export.add_argument(
        "--exclude", action="append", default=[], metavar="NAME", help="a layer or pattern to leave whole"
    )
    export.add_argument(
        "--reestimate", action="store_true", help="renew batch norm on training data after the cut"
    )
    predict.add_argument(
        "inputs", nargs="*", default=[], metavar="FILE", help="images or folders of them; texts to continue"
    )
    predict.add_argument("--prompt", help="a text to continue")
    predict.add_argument("--length", type=_positive, help="characters to add (default: 300)")
    predict.add_argument("--temperature", type=float, help="0 takes the likeliest character (default: 0.8)")
    predict.add_argument("--seed", type=int, help="for the draws (default: 0)")


def _add_problems(commands: Any) -> None:
    qap = commands.add_parser("qap", help="solve quadratic assignment problems in QAPLIB's format")
    qap.add_argument("files", nargs="+", type=Path, metavar="FILE")
    qap.add_argument("--method", default="dcfw", choices=["dcfw", "fw", "random"])
    qap.add_argument("--polish", action=argparse.BooleanOptionalAction, default=True, help="local search")
    qap.add_argument("--time-limit", type=float, metavar="SECONDS", help="restart for this long on each file")
    qap.add_argument(
        "--max-oracle-calls", type=_positive, default=2000, help="for each start (default: %(default)s)"
    )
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


def _custom(overrides: list[str], model: str | None) -> list[str]:
    return overrides if model is None else ["model.name=custom", *overrides]


def _train(recipe: str, overrides: list[str], out: Path | None, model: str | None) -> int:
    from .recipes.config import load_config
    from .recipes.training.train import Diverged, Interrupted, train

    try:
        train(load_config(recipe, _custom(overrides, model)), out or Path("runs", Path(recipe).stem), model)
    except (Diverged, Interrupted) as error:
        return _fail(error, 128 + error.number if isinstance(error, Interrupted) else 1)
    return 0


def _keys(recipe: str, overrides: list[str]) -> int:
    from .recipes.config import load_config
    from .recipes.config.keys import describe_keys

    print(describe_keys(load_config(recipe, overrides)))
    return 0


def _submit(
    recipe: str, overrides: list[str], out: Path | None, dry_run: bool, model: str | None, **resources: Any
) -> int:
    from .recipes.launching.launch import Resources, submit
    from .recipes.launching.sweep import expand

    runs = expand(recipe, _custom(overrides, model), out or Path("runs", f"{Path(recipe).stem}-sweep"))
    failed = submit(runs, Resources(**resources), dry_run, model)
    return _fail(f"{failed} of {len(runs)} runs failed", 1) if failed else 0


def _compare(runs: list[Path], out: Path) -> int:
    from .recipes.training.compare import compare

    print(compare(runs, out), f"Plot: {out}", sep="\n")
    return 0


def _export(run: Path, model: str | None, out: Path, exclude: list[str], **cuts: Any) -> int:
    from .recipes.trained.export import Cuts, export
    from .recipes.trained.loading import load_trained

    print(export(load_trained(run, model), out, Cuts(exclude=tuple(exclude), **cuts)))
    return 0


def _predict(run: Path, model: str | None, inputs: list[str], prompt: str | None, **sampling: Any) -> int:
    from .recipes.trained.loading import load_trained
    from .recipes.trained.predict import predictions

    given = {name: value for name, value in sampling.items() if value is not None}
    for line in predictions(load_trained(run, model), inputs, prompt, **given):
        print(line, flush=True)
    return 0


def _check(device: str | None) -> int:
    from .check import main

    return main(device)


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
    listed = next((name for name in ("overrides", "inputs", "runs", "files") if name in options), None)
    if unknown := [word for word in rest if word.startswith("-")]:
        parser.error(f"unknown option {unknown[0]}")
    if listed is not None:
        options[listed] += rest if listed in ("overrides", "inputs") else map(Path, rest)
    elif rest:
        parser.error(f"unexpected argument {rest[0]}")

    command = options.pop("command")
    extra, modules = _EXTRAS.get(command, ("", ()))
    if missing := [module for module in modules if importlib.util.find_spec(module) is None]:
        return _fail(f"{command} needs {missing[0]}; in the checkout, run: pip install '.[{extra}]'", 2)
    commands: dict[str, Any] = {
        "train": _train,
        "keys": _keys,
        "submit": _submit,
        "export": _export,
        "predict": _predict,
        "check": _check,
        "compare": _compare,
        "qap": _qap,
        "traffic": _traffic,
    }
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: print(f"warning: {message}", file=sys.stderr)
            return commands[command](**options)
    except BrokenPipeError:  # the reader, such as `head`, has had enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or the last flush would fail too
        return 141
    except (ValueError, OSError) as error:
        return _fail(error, 2)
    except KeyboardInterrupt:
        return _fail("interrupted", 130)
    finally:
        # Gloo's threads outlive their group, which PyTorch keeps alive. One that still waits for the GIL to
        # free the last tensor when Python exits aborts the process, so a rank leaves them time.
        if command in ("train", "check") and int(os.environ.get("WORLD_SIZE", 1)) > 1:
            time.sleep(1)
