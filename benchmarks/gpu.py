"""`make gpu`: the steps' times, `torch-fw check` and the tests on this machine's GPU, in one table.

It installs nothing, and needs only torch, NumPy, SciPy and pytest. With no GPU it runs small on the CPU.
"""

import argparse
import os
import platform
import signal
import subprocess
import sys
import time
from collections import Counter, defaultdict
from pathlib import Path
from xml.etree import ElementTree

import torch

import torch_fw as fw
from benchmarks.contenders import CONTENDERS
from benchmarks.networks import NETWORKS, build
from benchmarks.timing import least_times

ROOT = Path(__file__).parents[1]
AREAS = {"tests.constraints": "sets", "tests.optim.constrain": "`constrain`", "tests.optim": "optimizers"}
GRACE = 15  # seconds for a stopped process to write its results


def step_times(device, networks, rounds):
    """Print a row for each optimizer as soon as it is timed, so that a crash loses only the rest."""
    models = {name: build(name, device) for name in networks}
    bases = {name: CONTENDERS["AdamW, fused"](build(name, device)) for name in networks}
    for contender, make in CONTENDERS.items():
        cells = []
        for name, model in models.items():
            own = make(model)
            least = least_times({"own": own.step, "base": bases[name].step}, device, rounds)
            cells.append(f"{name} {least['own'] * 1e3:.2f} ms ({least['own'] / least['base']:.2f}×)")
        print(f"| A step of {contender} | {'; '.join(cells)} |", flush=True)


class Job:
    """A Python process of its own, since a fault on a GPU spoils the process that meets it."""

    def __init__(self, log, *words, threads=1):
        self.log, self.stopped = log, False
        environment = os.environ | {"OMP_NUM_THREADS": str(threads), "PYTHONUTF8": "1"}
        with open(log, "wb") as file:
            command = [sys.executable, *map(str, words)]
            signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell's background job ignores it
            self.process = subprocess.Popen(command, cwd=ROOT, env=environment, stdout=file, stderr=file)

    def wait(self, deadline):
        try:
            self.process.wait(max(0, deadline - time.monotonic()))
        except subprocess.TimeoutExpired:
            self.stopped = True
            self.process.send_signal(signal.SIGINT)

    def end(self, deadline):
        self.wait(deadline)
        self.process.kill()
        self.process.wait()

    def lines(self):
        return self.log.read_text("utf-8", "replace").splitlines()

    @property
    def verdict(self):
        word = "stopped at the time limit" if self.stopped else "FAILED"
        return "passed" if self.process.returncode == 0 else f"**{word}**; see {self.log.name}"


def rows_of_tests(reports):
    counts, failures = defaultdict(Counter), []
    for case in (case for path in reports for case in ElementTree.parse(path).iter("testcase")):
        if not (name := case.get("name")):  # the test that was stopped
            continue
        area = next(
            (area for start, area in AREAS.items() if case.get("classname").startswith(start)), "others"
        )
        faults = [*case.iter("failure"), *case.iter("error")]
        counts[area]["failed" if faults else "passed" if case.find("skipped") is None else "skipped"] += 1
        failures += [(name, " ".join(fault.get("message").split())[:150]) for fault in faults[:1]]
    for area, count in sorted(counts.items()):
        cells = (f"{count[outcome]} {outcome}" for outcome in ("passed", "failed", "skipped"))
        yield f"| Tests of {area} | {', '.join(cells)} |"
    for message, name in list({message: name for name, message in failures}.items())[:20]:
        yield "| **FAILED** " + " | ".join(text.replace("|", r"\|") for text in (name, message)) + " |"


def gather(device, out, seconds):
    """Yield the table's rows. The times come first and alone, so that nothing shares the device."""
    start, small, cores = time.monotonic(), device.type == "cpu", min(12, os.cpu_count())
    timing = Job(out / "times.log", "-m", "benchmarks.gpu", "--times", "--device", device, threads=cores)
    timing.end(start + seconds / 3)
    yield from (line for line in timing.lines() if line.startswith("| "))
    yield f"| Timing the steps | {timing.verdict} |"

    # Tiny tensors leave a GPU idle, so many processes share it.
    shares = ["0/100"] if small else [f"{index}/{cores}" for index in range(cores)]
    paths = [path for area in ("constraints", "optim") for path in ROOT.glob(f"tests/{area}/**/test_*.py")]
    files = sorted(path for path in paths if 'usefixtures("device"' in path.read_text("utf-8"))
    pytest = ["-m", "pytest", "-q", "-o", "addopts=--import-mode=importlib", "--device", device, *files]
    check, jobs = Job(out / "check.log", "-m", "torch_fw", "check", "--device", device), {}
    for index, share in enumerate(shares):
        (report := out / f"tests-{index}.xml").unlink(missing_ok=True)
        jobs[share] = Job(report.with_suffix(".log"), *pytest, "--share", share, f"--junitxml={report}")
    for job in (check, *jobs.values()):
        job.wait(start + seconds - GRACE)
    for job in (check, *jobs.values()):
        job.end(start + seconds)
    yield f"| `torch-fw check` | {check.verdict} |"
    yield from rows_of_tests(filter(Path.exists, (job.log.with_suffix(".xml") for job in jobs.values())))
    yield from (
        f"| Share {share} of the tests | {job.verdict} |"
        for share, job in jobs.items()
        if job.process.returncode
    )


def main(words=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", type=torch.device, default="cuda" if torch.cuda.is_available() else "cpu")
    parser.add_argument("--out", type=Path, default=ROOT / "build" / "gpu", help="for the table and the logs")
    parser.add_argument("--seconds", type=int, default=540, help="the time limit (default: %(default)s)")
    parser.add_argument("--times", action="store_true", help="only time the steps")
    arguments = parser.parse_args(words)
    device, small = arguments.device, arguments.device.type == "cpu"
    if arguments.times:
        step_times(device, *((["CNN"], 1) if small else (NETWORKS, 10)))
        return 0
    arguments.out.mkdir(parents=True, exist_ok=True)
    card = torch.cuda.get_device_name(device) if device.type == "cuda" else device.type
    card = "**No GPU:** the CPU, with one network and one test in a hundred" if small else card
    versions = f"torch_fw {fw.__version__}, torch {torch.__version__}, Python {platform.python_version()}"
    rows = ["| What | Result |\n|---|---|", f"| Device | {card} |", f"| Versions | {versions} |"]
    print(*rows, sep="\n", flush=True)
    for row in gather(device, arguments.out.absolute(), arguments.seconds):
        rows.append(row)
        print(row, flush=True)
    (arguments.out / "table.md").write_text("\n".join([*rows, ""]), "utf-8")
    print(
        f"\nIn brackets is the multiple of fused AdamW's time. The table and the logs are in {arguments.out}"
    )
    return int(any("**FAILED" in row or "**stopped" in row for row in rows))


if __name__ == "__main__":
    sys.exit(main())
