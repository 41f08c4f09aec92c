"""`SpectralFW` and Muon for half an hour each, on a Llama and 38 MB of text.

    python benchmarks/payoffs/half_hour.py muon spectral_fw --data FOLDER

The figures go to half_hour.json in --out, so the same command resumes. With no optimizer, this prints the
committed ones.
"""

import argparse
import math

import zoo_methods as methods
from harness import Run, parse_study, search
from zoo import losses
from zoo_tasks import Llama

#: Muon's best setting on the zoo's Llama. Its two rates are scaled together.
MUON = {"lr": 0.02, "adamw_lr": 0.01, "decay": 0.02}


class LongLlama(Llama):
    name, steps, timed_steps, held_out = "long_llama", 10_000, 200, 4096
    width, hidden, layers = 128, 344, 4


def main(words=None):
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    options = parse_study(parser, words, __file__, "optimizer", ["muon", "spectral_fw"])
    task = methods.against_muon(LongLlama, options)
    rows = {}

    def score(method, setting):
        run = Run(task, method, setting, 0)
        if not run.peek(losses) and method.__name__ not in options.names:
            return math.nan
        found = run.measure(losses)
        if run.name not in rows:
            rows[run.name] = [run.measures["steps"], round(run.measures["seconds"]), *found.values()]
            print("|", " | ".join(map(str, [run.name, *rows[run.name]])), "|", flush=True)
        return -found["validation"]

    def scaled(setting):
        return score(methods.muon, MUON | {key: MUON[key] * setting["scale"] for key in ("lr", "adamw_lr")})

    print("| Run | Steps | CPU seconds | Validation | Test |", "|---" * 5 + "|", sep="\n")
    search({"scale": 0.5}, scaled, {"scale": (0.5, 2)})
    score(methods.spectral_fw, {})


if __name__ == "__main__":
    main()
