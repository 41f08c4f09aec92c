"""Stores what a user of a release could have stored, and what that release goes on to compute from it.

Unpack the release's `git archive`, install that, and run this file with the commit's name. It adds the
fixtures that are missing, and never rewrites one.
"""

import copy
import json
import os
import shutil
import sys
import tempfile
from pathlib import Path

import torch
import torch.distributed.checkpoint as dcp
from cases import (
    CONSTRAINED,
    DEFAULTS,
    FIXTURES,
    PICKLED,
    SPECTRAL,
    TEXT,
    TOKENS,
    UNEVEN,
    advance,
    advance_both,
    constrain,
    in_a_box,
    in_a_nuclear_ball,
    network,
    small_network,
    two_optimizers,
    uneven,
    write_transfer_inputs,
)
from torch.distributed.checkpoint.state_dict import get_state_dict

import torch_fw as fw
from torch_fw.cli import main


def spectral_state_dicts(path):
    cases = {}
    for name, build in SPECTRAL.items():
        optimizer = build(model := network())
        cases[name] = {"weights": advance(optimizer, model, 0, 5)}
        cases[name]["state"] = copy.deepcopy(optimizer.state_dict())
        cases[name]["later"] = advance(optimizer, model, 5, 10)
    torch.save(cases, path)


def uneven_state_dicts(path):
    cases = {}
    for name in UNEVEN:
        model, optimizer, scheduler = uneven(name)
        cases[name] = {"weights": advance(optimizer, model, 0, 5, scheduler)}
        cases[name]["states"] = copy.deepcopy([optimizer.state_dict(), scheduler.state_dict()])
        cases[name]["later"] = advance(optimizer, model, 5, 10, scheduler)
    torch.save(cases, path)


def pickled_optimizers(path):
    cases = {}
    for name, build in PICKLED.items():
        optimizer = build(model := network())
        scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 12)
        advance(optimizer, model, 0, 5, scheduler)
        cases[name] = {"objects": copy.deepcopy((model, optimizer, scheduler))}
        cases[name]["later"] = advance(optimizer, model, 5, 10, scheduler)
    torch.save(cases, path)


def constrained(path):
    cases = {}
    for name, build in CONSTRAINED.items():
        optimizer = constrain(build(model := small_network()), model)
        cases[name] = {"weights": advance(optimizer, model, 0, 5)}
        cases[name]["state"] = copy.deepcopy(optimizer.state_dict())
        cases[name]["objects"] = copy.deepcopy((model, optimizer))
        cases[name]["later"] = advance(optimizer, model, 5, 10)
    torch.save(cases, path)


def run_distributed_checkpoint(path):
    optimizer = constrain(CONSTRAINED["AdamW"](model := small_network()), model)
    advance(optimizer, model, 0, 5)
    dcp.save(
        dict(zip(("model", "optimizer"), get_state_dict(model, optimizer), strict=True)),
        checkpoint_id="saved",
    )
    shutil.move("saved", path)


def run_joint(path):
    """Keep the state dicts, a pickle and a distributed checkpoint of two optimizers."""
    both = two_optimizers(model := small_network())
    case = {"weights": advance_both(both, model, 0, 5)}
    case["states"] = copy.deepcopy([each.state_dict() for each in both])
    case["objects"] = copy.deepcopy((model, both))
    dcp.save(get_state_dict(model, both)[1], checkpoint_id="joint")
    case["later"] = advance_both(both, model, 5, 10)
    torch.save(case, "joint/case.pt")
    shutil.move("joint", path)


def run_boxes(path):
    """Keep a state dict, a pickle and a distributed checkpoint of each optimizer."""
    cases = {}
    for name in DEFAULTS:
        optimizer = in_a_box(name, model := small_network())
        cases[name] = {"weights": advance(optimizer, model, 0, 5)}
        cases[name]["state"] = copy.deepcopy(optimizer.state_dict())
        cases[name]["objects"] = copy.deepcopy((model, optimizer))
        dcp.save(get_state_dict(model, optimizer)[1], checkpoint_id=Path("boxes", name))
        cases[name]["later"] = advance(optimizer, model, 5, 10)
    torch.save(cases, "boxes/cases.pt")
    shutil.move("boxes", path)


def run_nuclear(path):
    """Keep distributed checkpoints, which hold neither a basis nor AdamFW's multiplier."""
    for name in ("DCFW", "AdamFW", "AdamW"):
        torch.manual_seed(0)
        optimizer = in_a_nuclear_ball(name, model := torch.nn.Linear(32, 32, bias=False))
        advance(optimizer, model, 0, 5)
        states = dict(zip(("model", "optimizer"), get_state_dict(model, optimizer), strict=True))
        dcp.save(states, checkpoint_id=Path("nuclear", name))
    shutil.move("nuclear", path)


def run_spectral_checkpoints(path):
    """Keep those of the runs in `spectral_state_dicts` and `uneven_state_dicts`."""
    usual = network()
    for name, given in {"module": (usual, SPECTRAL["module"](usual), None), "plain": uneven("plain")}.items():
        model, optimizer, scheduler = given
        advance(optimizer, model, 0, 5, scheduler)
        dcp.save(get_state_dict(model, optimizer)[1], checkpoint_id=Path("spectral", name))
    shutil.move("spectral", path)


def run_folder(path, recipe, *overrides):
    """Keep a run of two epochs, and the summaries after those and after a third."""
    summaries = []
    for epochs in (2, 3):
        assert main(["train", recipe, *overrides, f"epochs={epochs}", "device=cpu", "--out", path.name]) == 0
        summaries.append(json.loads(Path(path.name, "summary.json").read_text()))
        if epochs == 2:
            path.mkdir()
            checkpoint = torch.load(Path(path.name, "checkpoint.pt"))
            if checkpoint.get("inputs", {}).get("root"):  # the one edit: the data's path becomes relative
                checkpoint["inputs"]["root"] = Path(checkpoint["inputs"]["root"]).name
            torch.save(checkpoint, path / "checkpoint.pt")
            shutil.copy(Path(path.name, "config.yaml"), path)
    (path / "summaries.json").write_text(json.dumps(summaries, indent=1) + "\n")


def run_transfer(path):
    write_transfer_inputs()
    data = ["data.name=folder", "data.root=photos", "batch_size=12"]
    model = ["model.backbone=test_resnet", "model.weights=weights.pt", "model.image_size=48"]
    run_folder(path, "cifar10_efficientnet", *data, *model, "model.dropout=0")


def run_text_gpt(path):
    from torch_fw.recipes import load_model

    Path("text.txt").write_text(TEXT, encoding="utf-8")
    model = ["model.width=16", "model.layers=1", "model.heads=2", "data.context=8"]
    run_folder(path, "text_gpt", "data.root=text.txt", *model, "schedule=constant", "warmup_steps=2")
    torch.save(load_model(path)(TOKENS).detach(), path / "logits.pt")


def run_unread_decay(path):
    """Up to version 0.3, DCFW was not given this key."""
    options = ["optimizer.name=dcfw", "optimizer.weight_decay=0.5", "optimizer.apply_to=matrices"]
    run_folder(path, "digits", *options, "model.hidden=[4]", "model.dropout=0", "schedule=constant")


if __name__ == "__main__":
    writers = [run_transfer]
    if hasattr(fw, "SpectralFW"):
        writers += [spectral_state_dicts, uneven_state_dicts, pickled_optimizers, run_text_gpt]
    if hasattr(fw, "constrain"):
        writers = [constrained, run_distributed_checkpoint, run_spectral_checkpoints]
        writers += [spectral_state_dicts, uneven_state_dicts, pickled_optimizers]
    if hasattr(fw, "Integers"):
        writers = [constrained, run_distributed_checkpoint, pickled_optimizers, run_boxes, run_unread_decay]
        writers += [run_joint, run_nuclear]
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(scratch)
        for write in writers:
            ending = "" if write.__name__.startswith("run_") else ".pt"
            if not (target := FIXTURES / f"{write.__name__}_{sys.argv[1]}{ending}").exists():
                write(target)
