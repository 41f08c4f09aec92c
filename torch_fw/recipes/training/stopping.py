"""Notices when a run is asked to stop."""

from __future__ import annotations

import os
import signal
import threading
from contextlib import ExitStack

from .ranks import under_torchrun

_NAMES = ("SIGINT", "SIGTERM", "SIGUSR1", "SIGUSR2", "SIGHUP")


class Interrupted(Exception):
    """A signal stopped the run, after its checkpoint was written."""

    def __init__(self, number: int, step: int) -> None:
        super().__init__(f"stopped by {signal.Signals(number).name} at step {step}; the same command resumes")
        self.number = number


class StopRequest(ExitStack):
    """While entered, it notes signals in place of their handlers."""

    def __init__(self) -> None:
        super().__init__()
        self._caught: list[int] = []
        self._launcher = os.getppid() if under_torchrun() else None

    def __enter__(self) -> StopRequest:
        for name in _NAMES if threading.current_thread() is threading.main_thread() else ():
            number = getattr(signal, name, None)
            if number and (name, signal.getsignal(number)) != ("SIGHUP", signal.SIG_IGN):  # as under nohup
                self.callback(signal.signal, number, signal.signal(number, self._note))
        return self

    def _note(self, number: int, frame: object) -> None:
        if number == signal.SIGINT and number in self._caught:
            raise KeyboardInterrupt  # a second Ctrl-C does not wait
        self._caught.append(number)

    def made(self) -> bool:
        # torchrun dies of the signals that it does not pass on, such as SIGUSR1, and leaves its workers.
        return bool(self._caught) or self._launcher not in (None, os.getppid())

    @property
    def number(self) -> int:
        return self._caught[0] if self._caught else signal.SIGTERM
