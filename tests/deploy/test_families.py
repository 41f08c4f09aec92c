"""Every cut and `SpectralFW` on many families of models. The table in the docs says what must happen."""

import copy
import io
import math
import re
import warnings
from pathlib import Path

import pytest
import torch

import torch_fw as fw
from tests.deploy.families import FAMILIES
from torch_fw.deploy._channels import tensors_in

DOCS = (Path(__file__).parents[2] / "docs" / "deploying.md").read_text(encoding="utf-8")
ROWS = re.findall(r"(?m)^\| ([^|]+) \| (?:transformers|timm|torchvision|peft)[^|]* \| (.*) \|$", DOCS)
TABLE = {family: cells.split(" | ") for families, cells in ROWS for family in families.split(", ")}


def pruned(model, **options):
    model = copy.deepcopy(model)
    return model, fw.prune(model, **options)


CUTS = [
    lambda model, batches: pruned(model, sparsity=0.5, batches=batches),
    lambda model, batches: pruned(model, pattern="2:4", batches=batches),
    lambda model, batches: fw.prune_filters(model, 0.5, batches=batches, return_summary=True),
    lambda model, batches: fw.factorize(model, 2, batches=batches, return_summary=True),
]


def output(model, batch):
    return tensors_in(model(**batch) if isinstance(batch, dict) else model(batch))[0]


def attempt(cut, model, batch):
    """Return the outcome in the table's words, the model that was cut and what the warnings said."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            result, summary = cut(model, [batch])
        except ValueError as error:
            named = any(name in str(error) for name, _ in model.named_modules() if "." in name)
            return "refused" if named else repr(error), None, ""
    said = " ".join(str(each.message) for each in caught)
    accounted = [*summary.layers, *summary.skipped, *summary.spared]
    large = [name for name, param in model.named_parameters() if param.ndim > 1 and param.numel() > 128]
    large = [name for name in large if not name.endswith(("bias", "gain"))]
    assert {re.sub(r"parametrizations\.|\.original\d", "", name) for name in large} <= {*accounted}
    assert summary.reached == sum(size for _, size in summary.layers.values()) / summary.parameters
    assert f"reached {summary.reached:.1%}" in str(summary)
    assert isinstance(summary, fw.PruneSummary) or bool(summary.skipped) == ("left these whole" in said)
    assert "evaluation mode only" not in said
    return "none" if not summary.layers else "part" if summary.skipped else "all", result, said


def test_the_table_has_every_family():
    assert sorted(TABLE) == sorted(FAMILIES)


@pytest.mark.parametrize("family", FAMILIES)
def test_each_cut_does_as_the_docs_say_and_spectralfw_trains(family, tmp_path):
    model, batch = FAMILIES[family]()
    before, shape = copy.deepcopy(model.state_dict()), output(copy.deepcopy(model).eval(), batch).shape
    for index, (cut, expected) in enumerate(zip(CUTS, TABLE[family], strict=True)):
        start = bool((index + len(family)) % 2)  # each cut starts from both modes, over the families
        outcome, result, said = attempt(cut, model.train(start), batch)
        unloadable = "from_pretrained will not" in said
        assert outcome + ", no config" * (unloadable and index == 2) == expected
        if result is None:
            continue
        assert result.training == start
        for training in (True, False):
            found = output(result.train(training), batch)
            found.sum().backward()
            assert found.isfinite().all()
        assert found.shape == shape
        if index < 2 or outcome == "none" or not hasattr(model, "save_pretrained"):
            continue
        if unloadable:
            torch.save(result, file := io.BytesIO())
            loaded = torch.load(io.BytesIO(file.getvalue()), weights_only=False)
            with pytest.raises(RuntimeError, match="No config describes"):
                copy.deepcopy(result).save_pretrained(tmp_path)
            with pytest.raises(TypeError, match="not callable"):
                loaded.save_pretrained(tmp_path)
        else:
            result.save_pretrained(tmp_path)
            loaded = type(result).from_pretrained(tmp_path)
        torch.testing.assert_close(output(loaded, batch), found)
    torch.testing.assert_close(model.state_dict(), before, rtol=0, atol=0)

    optimizer, losses = fw.SpectralFW(model, 2e-4), []
    for training in (True, False, False):
        optimizer.zero_grad()
        loss = (output(model.train(training), batch) - 1).square().mean()
        loss.backward()
        optimizer.step()
        losses.append(loss.item())
    assert 0 < losses[2] < losses[1] < math.inf


def test_a_pattern_runs_along_the_inputs_of_experts_in_either_order():
    for family, dim in (("Mixtral", 2), ("gpt-oss", 1)):
        model, _ = FAMILIES[family]()
        fw.prune(model, pattern="2:4")
        for weight in (
            model.model.layers[0].mlp.experts.gate_up_proj,
            model.model.layers[0].mlp.experts.down_proj,
        ):
            assert ((weight == 0).movedim(dim, -1).reshape(-1, 4).sum(1) == 2).all()
