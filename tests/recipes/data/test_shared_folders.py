"""Several jobs at once, on file systems with and without locks."""

import errno
import fcntl
import os
import time
from pathlib import Path

import numpy as np
import pytest

from tests.recipes.processes import statuses
from torch_fw.recipes.data import cifar, rows


def without_locks(number):
    def flock(*_):
        raise OSError(number, os.strerror(number))

    return flock


def meet(folder):
    (folder / f"arrived-{os.getpid()}").touch()
    while len(list(folder.glob("arrived-*"))) < 3:
        time.sleep(0.01)


def fetch_cifar(folder, locks):
    import torchvision

    class SlowCifar:
        """Unpacks in place as torchvision does, and fails if anyone else is at work there."""

        data, targets, classes = np.zeros((2, 32, 32, 3), np.uint8), (0, 1), "ab"

        def __init__(self, root, train, download):
            file = Path(root, "cifar-10-batches-py", "batch")
            if download:
                (folder / f"download-{os.getpid()}").touch()
                file.parent.mkdir()
                file.write_text("half")
                time.sleep(0.3)
                file.write_text("whole")
            if not file.exists():
                raise RuntimeError("Dataset not found or corrupted")
            assert file.read_text() == "whole"

    torchvision.datasets.CIFAR10 = SlowCifar
    if not locks:
        fcntl.flock = without_locks(errno.ENOSYS)
    meet(folder)
    cifar.read_cifar("cifar10", folder / "data")


def decode_images(folder, locks):
    def produce():
        (folder / f"download-{os.getpid()}").touch()
        for value in range(3):
            yield np.full((1, 2), value, np.uint8)
            time.sleep(0.1)

    os.environ["TORCH_FW_CACHE"] = str(folder / "data")
    if not locks:
        fcntl.flock = without_locks(errno.ENOLCK)
    meet(folder)
    assert rows.cached_rows("images", produce)[0].tolist() == [[0, 0], [1, 1], [2, 2]]


@pytest.mark.slow
@pytest.mark.parametrize("locks", [True, False])
@pytest.mark.parametrize("prepare", [fetch_cifar, decode_images])
def test_three_jobs_prepare_one_folder(prepare, locks, tmp_path):
    assert statuses(prepare, tmp_path, locks, count=3, as_ranks=False) == [0, 0, 0]
    assert len(list(tmp_path.glob("download-*"))) in ((1,) if locks else (1, 2, 3))
    assert len([path for path in (tmp_path / "data").iterdir() if path.suffix != ".lock"]) == 1


@pytest.mark.parametrize("number", [errno.ENOLCK, errno.ENOSYS])
def test_a_run_starts_without_locks_and_past_a_killed_jobs_marker(
    number, says, tmp_path, monkeypatch, no_figure
):
    monkeypatch.setattr(fcntl, "flock", without_locks(number))
    (tmp_path / ".lock").write_text("12345\nanother-node\n")
    said = says("train", "digits", "epochs=1", "data.subset=50", "--out", tmp_path)
    assert "without locks" in said
    assert "Test accuracy" in said
