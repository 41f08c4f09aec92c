"""Measures what each set buys, against the usual ways to get it. A study resumes where it stopped.

    python benchmarks/payoffs/run.py filters fine_tuning --data FOLDER

FOLDER holds cifar10/{train,test}/CLASS/* and shakespeare.txt.
"""

import argparse
import json
from importlib import import_module
from pathlib import Path

import torch

MODULES = {"filters": "thin", "fine_tuning": "forgetting"}


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("studies", nargs="+", choices=MODULES)
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--out", type=Path, default=Path("runs/payoffs"))
    parser.add_argument("--seeds", type=int, choices=range(1, 11), default=3, metavar="1..10")
    options = parser.parse_args(arguments)
    if not options.data.is_dir():
        parser.error(f"--data: the folder {options.data} does not exist")
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)  # weights that decay to nothing would slow some sides down
    shared = {"data": options.data, "out": options.out, "seeds": options.seeds}
    for study in options.studies:
        print(f"# {study}", flush=True)
        if tables := getattr(import_module(MODULES[study]), study)(**shared):
            (options.out / f"{study}.json").write_text(json.dumps(tables, indent=1))


if __name__ == "__main__":
    main()
