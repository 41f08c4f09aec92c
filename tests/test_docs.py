"""The code and the commands in the README and the docs run, on small data and for one epoch."""

import doctest
import re
import runpy
import shlex
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
import submitit
import timm
import torch
from PIL import Image

import torch_fw as fw
from tests.recipes.helpers import TEXT, TINY_GPT
from tests.recipes.processes import run_here, statuses
from torch_fw import cli
from torch_fw.recipes.config import Config, flatten, load_config
from torch_fw.recipes.config.loading import shipped_recipes

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
NAMED_FILE = re.compile(r"# (\w+\.(?:py|yaml))\n")

#: Stand-ins for the public data that commands name, by the ending of the file's name.
SAMPLES = {
    ".txt": TEXT,
    ".dat": "3\n0 1 2\n1 0 3\n2 3 0\n0 5 2\n5 0 1\n2 1 0\n",
    "net.tntp": "<NUMBER OF ZONES> 2\n<NUMBER OF NODES> 3\n<FIRST THRU NODE> 1\n<NUMBER OF LINKS> 3\n"
    "<END OF METADATA>\n1 2 5 1 2 0.15 4 0 0 1 ;\n1 3 5 1 1 0.15 4 0 0 1 ;\n3 2 5 1 1 0.15 4 0 0 1 ;\n",
    "trips.tntp": "<NUMBER OF ZONES> 2\n<TOTAL OD FLOW> 10\n<END OF METADATA>\nOrigin 1\n2 : 10;\n",
}


def blocks(page, *languages):
    text = page.read_text(encoding="utf-8")
    return re.findall(rf"^```(?:{'|'.join(languages)})\n(.*?)^```", text, re.DOTALL | re.MULTILINE)


def commands(page):
    lines = "".join(blocks(page, "bash", "sh", "shell")).replace("\\\n", " ").splitlines()
    return [words for line in lines if (words := shlex.split(line, comments=True))]


def shrunk(words):
    """Return the words after `torch-fw`, for a run of a second that downloads and queues nothing."""
    for word in words:
        for ending, sample in SAMPLES.items():
            if word.endswith(ending) and not (path := Path(word.rpartition("=")[2])).exists():
                path.parent.mkdir(parents=True, exist_ok=True)
                path.write_text(sample, encoding="utf-8")
    if words[0] == "qap":
        return [*words, "--time-limit", "0.05"]
    if words[0] not in ("train", "submit") or "--help" in words:
        return words
    config, more = load_config(words[1]), ["epochs=1", "data.subset=32", "device=cpu"]
    if config.data.name == "text":
        more += TINY_GPT
    elif config.data.name != "digits":
        more += ["data.root=photos", "data.image_size=8"]
    if any(word.startswith("model.backbone=") for word in words):
        more += ["model.backbone=test_resnet", "model.pretrained=false"]
    if config.model.name == "transfer":
        torch.save(timm.create_model("test_resnet").state_dict(), "weights.pt")
        more += ["model.backbone=test_resnet", "model.weights=weights.pt", "model.image_size=32"]
    return [*words, *more, *["--dry-run"] * ("--slurm" in words)]


def run_command(words):
    """Run one of our commands. Of those that install or take hours, check that what they name exists."""
    if words[0] == "torch-fw":
        assert cli.main(shrunk(words[1:])) == 0, words
    elif words[0] == "torchrun" and "torch_fw" in words:
        ours = words[words.index("torch_fw") + 1 :]
        if ours[0] == "train":
            assert statuses(cli.main, shrunk(ours)) == [0, 0], words
        else:
            run_command(["torch-fw", *ours])
    elif words[0] == "make":
        assert re.search(rf"^{words[1]}:", (ROOT / "Makefile").read_text(), re.MULTILINE), words
    elif words[0] == "pip":
        for extra in re.findall(r"\[(\w+)\]", " ".join(words)):
            assert f"\n{extra} =\n" in (ROOT / "setup.cfg").read_text(), words
    else:
        scripts = [word for word in words if word.endswith(".py")]
        scripts += [f"{words[2].replace('.', '/')}.py"] if words[:2] == ["python", "-m"] else []
        assert any((ROOT / script).is_file() for script in scripts), f"no test knows how to check {words}"


@pytest.mark.filterwarnings("ignore:.*lies outside")
@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python") or commands(page)], ids=lambda page: page.name
)
def test_a_page_runs(page, tmp_path, monkeypatch):
    """Blocks that start with a file's name are saved, then the commands run, and then the other code."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr(submitit.LocalExecutor, "submit", run_here)
    monkeypatch.setattr(cli, "_check", lambda device: 0)  # it takes a minute, and has tests of its own
    for index, pixels in enumerate(np.random.default_rng(0).integers(0, 256, (30, 9, 12, 3), np.uint8)):
        Path("photos", "abc"[index % 3]).mkdir(parents=True, exist_ok=True)
        Image.fromarray(pixels).save(Path("photos", "abc"[index % 3], f"{index}.jpg"))
    for block in blocks(page, "python", "yaml"):
        if named := NAMED_FILE.match(block):
            Path(named[1]).write_text(block, encoding="utf-8")
    for words in commands(page):
        run_command(words)
    code = [block for block in blocks(page, "python") if not NAMED_FILE.match(block)]
    Path("page.py").write_text("\n".join(code), encoding="utf-8")
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        runpy.run_path("page.py")


WITH_EXAMPLES = [name for name in fw.__all__ if ">>>" in (getattr(fw, name).__doc__ or "")]


@pytest.mark.parametrize("name", WITH_EXAMPLES)
def test_the_example_of_a_docstring_gives_what_it_shows(name):
    example = doctest.DocTestParser().get_doctest(
        getattr(fw, name).__doc__, {"torch": torch, "fw": fw}, name, "", 0
    )
    assert doctest.DocTestRunner().run(example).failed == 0


def test_each_name_that_most_users_need_has_an_example():
    first = (ROOT / "docs" / "api.md").read_text(encoding="utf-8").partition("## All the rest")[0]
    assert set() < set(re.findall(r"::: torch_fw\.(\w+)", first)) <= set(WITH_EXAMPLES)


def test_the_recipe_page_lists_every_recipe_and_names_only_keys_that_exist():
    text = (ROOT / "docs" / "recipes.md").read_text(encoding="utf-8")
    rows = text.partition("\n| Recipe |")[2].partition("\n\n")[0].splitlines()[2:]
    listed = {name for row in rows for name in re.findall(r"`(.+?)`", row.split("|")[1])}
    assert listed == shipped_recipes().keys()
    assert set() < set(re.findall(r"\b(?:data|model|optimizer)\.\w+", text)) <= flatten(Config()).keys()
