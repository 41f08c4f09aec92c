"""Real processes that start quickly, as forks of a server which has imported everything."""

import multiprocessing
import os
import socket
import sys
from contextlib import contextmanager
from types import SimpleNamespace
from unittest import mock

LOOPBACK = {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
_CONTEXT = multiprocessing.get_context("forkserver")
_CONTEXT.set_forkserver_preload(
    [
        "torch_fw.recipes",
        "torch._dynamo",
        "torch.utils.tensorboard",
        "matplotlib.figure",
        "torchvision",
        "pytest",
    ]
)


def run_here(executor, job, run):
    """Stand in for submitit's local executor, without the start of a process."""
    with mock.patch.dict(os.environ, SUBMITIT_EXECUTOR="local", CUDA_VISIBLE_DEVICES=""):
        result = job(run)
    return SimpleNamespace(done=lambda: True, results=lambda: [result])


def _enter(environment, function, arguments):
    os.environ.update(environment)  # the server keeps the one that it started with
    sys.exit(function(*arguments))


@contextmanager
def started(function, *arguments, count=2, as_ranks=True):
    """Run `function` in several processes, and kill whichever is left at the end."""
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        meeting = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(free.getsockname()[1]), **LOOPBACK}
    processes = []
    try:
        for rank in range(count):
            ranks = {**meeting, "RANK": str(rank), "WORLD_SIZE": str(count)} if as_ranks else {}
            processes.append(
                _CONTEXT.Process(target=_enter, args=({**os.environ, **ranks}, function, arguments))
            )
            processes[-1].start()
        yield processes
    finally:
        for process in processes:
            process.kill()
            process.join()


def statuses(function, *arguments, **options):
    with started(function, *arguments, **options) as processes:
        for process in processes:
            process.join(300)
        return [process.exitcode for process in processes]
