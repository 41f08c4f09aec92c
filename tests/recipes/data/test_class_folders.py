import os
import shutil

import pytest
import torch
from PIL import Image

from tests.optim.helpers import assert_identical
from tests.recipes.helpers import TINY_CNN, checkpoint, summary
from torch_fw.recipes.config import load_config
from torch_fw.recipes.data import load_data, rows

pytestmark = pytest.mark.usefixtures("no_figure")
ADAMW = [*TINY_CNN, "optimizer.name=adamw", "epochs=1"]


def read(root, *overrides):
    return load_data(load_config("images", [f"data.root={root}", *overrides]).data)


def sizes(data):
    return {name: len(split) for name, split in data.splits.items()}


@pytest.mark.parametrize(
    ("train", "other"),
    [
        ("train", "val"),
        ("Train", "Valid"),
        ("training", "validation"),
        ("TRAIN", "Testing"),
        ("seg_train", "seg_test"),
        ("training_set", "dev"),
    ],
)
def test_usual_spellings_of_the_splits(train, other, images):
    expected = read(images).digest
    (images / "train").rename(images / train)
    (images / "test").rename(images / other)
    assert read(images).digest == read(images.parent).digest == expected


def test_three_splits_are_all_used(images):
    shutil.copytree(images / "test", images / "val")
    (images / "val" / "a red" / "0.png").unlink()
    assert sizes(read(images)) == {"train": 33, "validation": 11, "test": 12}
    assert read(images, "data.validation=0.2").notes == ["Not used: val/"]


def test_a_split_that_we_make_is_said_and_the_same_for_every_seed(images):
    shutil.rmtree(images / "test")
    data, bare = read(images), read(images / "train", "seed=1")
    assert data.splits["test"].labels.tolist() == [0, 0, 1, 1, 2, 2]
    assert torch.equal(data.splits["test"].inputs, bare.splits["test"].inputs)
    assert len(torch.cat([split.inputs for split in data.splits.values()]).unique(dim=0)) == 33
    assert "6 images, 20% of each class, are held out" in data.notes[0]


def test_a_class_may_be_called_train(images):
    (images / "train" / "a red").rename(images / "train" / "train")
    assert read(images / "train").names == ["b green", "c blue", "train"]


def test_links_are_followed_and_other_files_are_counted(images, tmp_path):
    folder = images / "train" / "a red"
    (tmp_path / "more").mkdir()
    Image.new("RGB", (4, 4)).save(tmp_path / "more" / "linked.png")
    (folder / "more").symlink_to(tmp_path / "more")
    (tmp_path / "more" / "circle").symlink_to(folder)
    for name in ("a.cr2", "b.CR2", "Thumbs.db"):
        (folder / name).write_text("not for Pillow")
    shutil.copy(folder / "0.png", images / "train")
    with pytest.warns(UserWarning, match=r"left out 2 \.cr2 files, 1 images outside the class folders$"):
        assert sizes(read(images))["train"] == 34


def test_a_folder_of_something_else_is_named_and_left_alone(refused, tmp_path):
    (photos := tmp_path / "photos").mkdir()
    Image.new("RGB", (4, 4)).save(photos / "holiday.jpg")
    assert "found holiday.jpg" in refused(
        "train", "cifar10_cnn", f"data.root={photos}", "--out", tmp_path / "run"
    )
    assert "add data.name=folder" in refused(
        "train", "digits", f"data.root={photos}", "--out", tmp_path / "run"
    )
    assert "add data.name=folder" in refused("submit", "digits", f"data.root={photos}", "--dry-run")
    assert [path.name for path in tmp_path.rglob("*")] == ["photos", "holiday.jpg"]


def test_a_finished_run_refuses_changed_images_but_not_touched_ones(images, says, refused, tmp_path):
    command = ("train", "images", f"data.root={images}", *ADAMW, "--out", tmp_path / "run")
    says(*command)
    assert summary(tmp_path / "run")["classes"] == ["a red", "b green", "c blue"]
    os.utime(victim := images / "test" / "a red" / "0.png", (0, 0))
    says(*command)
    shutil.copy(images / "test" / "c blue" / "0.png", victim)
    assert "the data differ" in refused(*command)


def test_a_large_set_stays_in_its_file_and_trains_to_the_same_bits(images, says, tmp_path, monkeypatch):
    command = ("train", "images", f"data.root={images}", *ADAMW, "data.validation=0.2", "--out")
    says(*command, tmp_path / "memory")
    monkeypatch.setattr(rows, "MOST_IN_MEMORY", 100)
    assert isinstance(read(images, "data.subset=9").splits["train"].inputs, rows.RowFile)
    says(*command, tmp_path / "file")
    assert_identical(checkpoint(tmp_path / "file")["model"], checkpoint(tmp_path / "memory")["model"])


def test_a_damaged_or_unwritable_cache_changes_nothing(images, tmp_path, monkeypatch):
    monkeypatch.setenv("TORCH_FW_CACHE", str(tmp_path / "cache"))
    expected = read(images).splits["train"].inputs
    for file in (tmp_path / "cache").glob("*.rows"):
        os.truncate(file, 1000)
        file.with_name(f".{file.name}.killed.partial").touch()
    assert torch.equal(read(images).splits["train"].inputs, expected)
    assert not list(file.parent.glob(".*.partial"))
    monkeypatch.setenv("TORCH_FW_CACHE", str(file / "below a file"))
    with pytest.warns(UserWarning, match="going on without the cache"):
        assert torch.equal(read(images).splits["train"].inputs, expected)
