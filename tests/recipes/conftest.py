import numpy as np
import pytest
from PIL import Image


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
