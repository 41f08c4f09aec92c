import sys

import numpy as np
import pytest
from PIL import Image

from tests.recipes.helpers import OWN_MODEL, TEXT


@pytest.fixture
def images(tmp_path):
    """Class folders of noisy red, green and blue images."""
    rng = np.random.default_rng(0)
    for split, count in (("train", 11), ("test", 4)):
        for channel, name in enumerate(("a red", "b green", "c blue")):
            (folder := tmp_path / "images" / split / name).mkdir(parents=True)
            for index in range(count):
                pixels = rng.integers(0, 100, (32, 32, 3), dtype=np.uint8)
                pixels[..., channel] += 150
                Image.fromarray(pixels).save(folder / f"{index}.png")
    return tmp_path / "images"


@pytest.fixture
def refused(capsys):
    """Run a command that must fail with status 2, and return its one line."""
    from torch_fw.cli import main

    def run(*words):
        assert main(list(map(str, words))) == 2
        (line,) = capsys.readouterr().err.splitlines()
        return line

    return run


@pytest.fixture
def says(capsys):
    """Run a command that must succeed, and return what it printed."""
    from torch_fw.cli import main

    def run(*words):
        capsys.readouterr()
        status, output = main(list(map(str, words))), capsys.readouterr()
        assert status == 0, output.err
        return output.out + output.err

    return run


@pytest.fixture
def no_figure(monkeypatch):
    """Drawing the curves takes longer than a small run."""
    monkeypatch.setattr("torch_fw.recipes.training.run_folder.draw_curves", lambda runs: b"")


@pytest.fixture
def text(tmp_path):
    (tmp_path / "text.txt").write_text(TEXT, encoding="utf-8")
    return tmp_path / "text.txt"


@pytest.fixture
def own_model(tmp_path, monkeypatch):
    """A user's file with a neighbour that it imports, a lazy layer and a layer that is never used."""
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "my code").mkdir()
    (tmp_path / "my code" / "my_widths.py").write_text("WIDTH = 8")
    (file := tmp_path / "my code" / "my_net.py").write_text(OWN_MODEL)
    yield f"{file}:build"
    for name in ("my_net", "my_widths"):
        sys.modules.pop(name, None)
