import unicodedata

import pytest
import torch

from tests.recipes.helpers import TEXT
from torch_fw.recipes.config import load_config
from torch_fw.recipes.data import load_data


def read(root, *overrides):
    return load_data(load_config("text_gpt", [f"data.root={root}", "data.context=8", *overrides]).data)


def whole(data):
    return "".join(data.names[token] for split in data.splits.values() for token in split.tokens.tolist())


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-le", "utf-32-be"]
)
def test_encodings_and_line_ends_give_the_same_data(encoding, end, text, tmp_path):
    (tmp_path / "other").write_bytes(unicodedata.normalize("NFD", TEXT).replace("\n", end).encode(encoding))
    assert whole(read(tmp_path / "other")) == TEXT
    assert read(tmp_path / "other").digest == read(text).digest


def test_a_code_page_is_named_or_else_assumed_aloud(text):
    text.write_bytes(TEXT.encode("cp1252"))
    with pytest.warns(UserWarning, match="read as Windows-1252; if it is not, set data.encoding"):
        assert whole(read(text)) == TEXT
    for page in ("cp1251", "utf-16-le"):
        text.write_bytes((russian := "Мороз и солнце\n" * 30).encode(page))
        assert whole(read(text, "data.encoding=cp1251")) == russian


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("word", ["red", "rosé"])
@pytest.mark.parametrize("place", [0, 40, 700, 1500])
def test_a_colour_code_is_no_reason_to_doubt_utf_8(word, place, text):
    content = "To be, or not to be.\n" * 100
    content = f"{content[:place]}\x1b[31m{word}\x1b[0m{content[place:]}"
    text.write_bytes(content.encode())
    assert whole(read(text)) == content


def test_a_folder_is_its_texts_in_order(tmp_path):
    (tmp_path / "b").mkdir()
    (tmp_path / "b" / "two.md").write_bytes(TEXT.encode("utf-16"))
    (tmp_path / "a.txt").write_text("First")
    (tmp_path / ".hidden").write_text("never")
    (tmp_path / "cover.png").write_bytes(b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR")
    with pytest.warns(UserWarning, match="left out 1 that are not text: cover.png"):
        assert whole(read(tmp_path)) == f"First\n{TEXT}"


@pytest.mark.parametrize("augment", [False, True])
def test_labels_are_the_next_characters_and_the_last_tenth_is_held_out(augment, text):
    text.write_text(
        "".join(map(chr, range(0x4E00, 0x4E00 + 1000))), encoding="utf-8"
    )  # token i is at place i
    train, validation = read(text).splits.values()
    inputs, labels = train.batch(torch.arange(len(train)), augment)
    assert torch.equal(labels, inputs + 1)
    assert labels.max() < 900 == validation.batch(torch.arange(len(validation)))[0].min()
    assert bool((inputs[:, 0] % 8).any()) == augment


@pytest.mark.parametrize(
    ("content", "overrides", "message"),
    [
        (b"short", [], "has 5 characters"),
        (b"", [], "has 0 characters"),
        (b"\x1f\x8b\x08\0\0\0\0\0\0\x03" * 99, [], "is not a text file"),
        (("Лиса спит.\n" * 99).encode()[:-3], [], "neither Unicode nor cp1252; set data.encoding"),
        (TEXT.encode(), ["data.encoding=rot13"], "data.encoding must be"),
        (TEXT.encode(), ["data.root=null"], "needs data.root"),
        (TEXT.encode(), ["data.root=absent"], "'absent' does not exist"),
        (TEXT.encode(), ["model.name=cnn"], "text needs gpt"),
        (TEXT.encode(), ["model.heads=5"], "multiple of model.heads=5, got 96"),
    ],
    ids=range(9),
)
def test_bad_input_is_named(content, overrides, message, text, refused, tmp_path):
    text.write_bytes(content)
    assert message in refused("train", "text_gpt", f"data.root={text}", *overrides, "--out", tmp_path / "run")
    assert not (tmp_path / "run").exists()
