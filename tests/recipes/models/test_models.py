import pytest
import timm
import torch

from tests.optim.helpers import assert_identical
from tests.recipes.helpers import TINY_GPT, checkpoint, summary
from torch_fw.recipes.config import load_config
from torch_fw.recipes.models import GPT, build_model
from torch_fw.recipes.models.transfer import feature_extractor, load_backbone

pytestmark = pytest.mark.usefixtures("no_figure")


def test_the_gpt_sees_only_the_past():
    model, tokens = GPT(5, context=6, width=8, layers=2, heads=2), torch.randint(4, (1, 6))
    changed = (model(tokens) != model(tokens.index_fill(1, torch.tensor(3), 4))).any(2)
    assert changed.tolist() == [[False] * 3 + [True] * 3]


def test_text_gpt_learns_and_sweeps_compare(text, says, tmp_path):
    for name in ("spectral_fw", "muon"):
        run = tmp_path / "runs" / name
        said = says(
            "train", "text_gpt", f"data.root={text}", *TINY_GPT, f"optimizer.name={name}", "--out", run
        )
        assert summary(run)["validation_loss"] < 1.5  # guessing by frequency gives 2.9
        assert f"Validation loss: {summary(run)['validation_loss']:.4f}" in said
    table = says("compare", tmp_path / "runs", "--out", tmp_path / "figure.pdf")
    assert f"{summary(run)['validation_loss']:.4f}" in table
    assert (tmp_path / "figure.pdf").read_bytes().startswith(b"%PDF")


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("model.hidden=[2000000000]", "150,000,000,010 parameters"),
        (f"model.hidden=[{10**30}]", "more weights than"),
    ],
)
def test_a_model_that_cannot_fit_is_refused_with_its_size(override, message, refused, tmp_path):
    assert message in refused("train", "digits", override, "--out", tmp_path / "run")


def test_a_timm_model_starts_from_a_file_with_a_new_head_and_its_own_statistics(images, says, tmp_path):
    source = timm.create_model("test_resnet", num_classes=7)
    torch.save(source.state_dict(), tmp_path / "weights.pt")
    options = ["model.name=timm", "model.backbone=test_resnet", f"model.weights={tmp_path / 'weights.pt'}"]
    said = says(
        "train",
        "images",
        f"data.root={images}",
        *options,
        "epochs=1",
        "optimizer.lr=0",
        "--out",
        tmp_path / "run",
    )
    saved = checkpoint(tmp_path / "run")
    assert "starts from trained weights" in said
    assert torch.equal(saved["model"]["conv1.0.weight"], source.conv1[0].weight)
    assert len(saved["model"]["fc.weight"]) == 3
    assert saved["inputs"]["mean"].flatten().tolist() == pytest.approx(
        [255 * each for each in source.pretrained_cfg["mean"]]
    )


@pytest.mark.parametrize(
    ("overrides", "downloads"),
    [
        ("resnet18", False),
        ("resnet18.a1_in1k", True),
        ("resnet18 model.pretrained=true", True),
        ("resnet18.a1_in1k model.pretrained=false", False),
    ],
)
def test_a_tag_asks_for_trained_weights(overrides, downloads):
    assert (
        load_config("digits", f"model.name=timm model.backbone={overrides}".split()).model.downloads()
        == downloads
    )


def test_a_model_of_one_input_size_is_built_for_ours(tmp_path):
    config = load_config(
        "digits", ["model.name=timm", "model.backbone=test_vit", "model.image_size=32"]
    ).model
    model = build_model(config, (3, 32, 32), 4)
    assert model(torch.randn(2, 3, 32, 32)).shape == (2, 4)
    config.weights = str(tmp_path / "weights.pt")
    for source in (model, timm.create_model("test_vit")):  # for our size, and for its own
        torch.save(source.state_dict(), config.weights)
        assert torch.equal(build_model(config, (3, 32, 32), 4).cls_token, source.cls_token)
    assert feature_extractor(load_backbone(config), 32)(torch.randn(2, 3, 8, 8)).shape == (
        2,
        model.num_features,
    )


def test_an_own_model_trains_and_resumes_by_file_or_module(own_model, says, tmp_path, monkeypatch):
    command = ("train", "digits", "data.subset=100", "schedule=constant", "--out")
    says(*command, tmp_path / "whole", "epochs=2", "--model", own_model)
    says(*command, tmp_path / "parts", "epochs=1", "--model", own_model)
    monkeypatch.chdir(tmp_path / "my code")
    says(*command, tmp_path / "parts", "epochs=2", "--model", "my_net:build")
    assert_identical(checkpoint(tmp_path / "parts")["model"], checkpoint(tmp_path / "whole")["model"])
    assert not [file for file in (tmp_path / "whole").iterdir() if b"my_net" in file.read_bytes()]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--model", "{}:biuld"], "did you mean build?"),
        (["--model", "{}:broken"], "ZeroDivisionError at {}, line 21"),
        (["--model", "{}:too_wide"], "shape (2, 10), got (2, 11)"),
        (["--model", "{}"], "is written FILE.py:FUNCTION"),
        (["--model", "absent.py:build"], "absent.py does not exist"),
        (["--model", "builtins:str"], "must return a torch.nn.Module, got a str"),
        (["--model", "{}:build", "model.name=mlp"], "got model.name=mlp"),
        (["model.name=custom"], "needs --model"),
        (["model.name=timm", "model.backbone=resnet1800"], "did you mean resnet18?"),
    ],
)
def test_a_bad_model_is_named(words, message, own_model, refused, tmp_path):
    file = own_model.removesuffix(":build")
    assert message.format(file) in refused(
        "train", "digits", "--out", tmp_path / "run", *(word.format(file) for word in words)
    )
    assert not (tmp_path / "run").exists()
