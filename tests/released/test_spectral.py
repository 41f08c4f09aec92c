"""What a release stored of `SpectralFW` keeps its averages, counts, sets and step lengths."""

import copy
import json
import pickle

import pytest
import torch
import torch.distributed.checkpoint as dcp
from torch.distributed.checkpoint.format_utils import dcp_to_torch_save
from torch.distributed.checkpoint.state_dict import get_optimizer_state_dict, set_optimizer_state_dict

import torch_fw as fw
from tests.optim.helpers import assert_identical, through_a_file
from tests.released import cases
from tests.released.test_stored import assert_same, fixtures

pytestmark = pytest.mark.filterwarnings("ignore:.*distributed")
CHECKPOINTS = cases.FIXTURES / "run_spectral_checkpoints_4d97b0e"


def assert_kept(optimizer, model, saved):
    """`saved` is a state dict of format 1."""
    rows, params = {row.name: row for row in fw.report(optimizer)}, list(model.named_parameters())
    for group in saved["param_groups"]:
        parts = json.loads(group["multiple"])["parts"] if isinstance(group["multiple"], str) else []
        own = {name: part["options"] for part in parts for name in part["names"]}
        for key, name in zip(group["params"], group.get("param_names", ()), strict=False):
            expected, state = own.get(name, group), optimizer.state[dict(params)[name]]
            assert (rows[name].role, repr(rows[name].constraint)) == (
                expected["role"],
                expected["constraint"],
            )
            assert all(torch.equal(state[each], value) for each, value in saved["state"].get(key, {}).items())
    assert {group["format"] for group in optimizer.state_dict()["param_groups"]} == {2}


def assert_steps_as_long(start, found, later, names):
    """Before paces there was no trust, which in the first ten steps of noise is about 1.5."""
    for name in names:
        ratio = (found[name] - start[name]).norm() / (later[name] - start[name]).norm()
        assert 0.7 < ratio < 2, name


@fixtures("spectral_state_dicts_*.pt")
@pytest.mark.parametrize("name", cases.SPECTRAL)
@pytest.mark.parametrize("weights_first", [True, False])
def test_a_state_dict_continues(path, name, weights_first):
    stored, model = torch.load(path)[name], cases.network()
    if weights_first:
        model.load_state_dict(stored["weights"])
    (optimizer := cases.SPECTRAL[name](model)).load_state_dict(stored["state"])
    model.load_state_dict(stored["weights"])
    assert_kept(optimizer, model, stored["state"])
    assert_steps_as_long(
        stored["weights"], found := cases.advance(optimizer, model, 5, 10), stored["later"], found
    )
    if path.stem.endswith("4d97b0e"):  # for this model, its rule was today's but for the paces
        assert_same(found, stored["later"])


@fixtures("uneven_state_dicts_*.pt")
@pytest.mark.parametrize("name", cases.UNEVEN)
def test_so_does_one_with_other_groups_than_today_and_its_scheduler(path, name):
    stored, built = torch.load(path)[name], cases.uneven(name)
    for each, state in zip(built, [stored["weights"], *stored["states"]], strict=True):
        each.load_state_dict(state)
    model, optimizer, scheduler = built
    assert_kept(optimizer, model, stored["states"][0])
    found = cases.advance(optimizer, model, 5, 10, scheduler)
    trained = [name for name, param in model.named_parameters() if param.requires_grad]
    assert_steps_as_long(stored["weights"], found, stored["later"], trained)
    rates = {name: group["lr"] for group in optimizer.param_groups for name in group["param_names"]}
    ruled = 0.1 if name == "frozen" else 0.02
    assert rates == pytest.approx({key: (ruled if "predict" in key else 0.02) / 11 for key in found})
    again = cases.uneven(name)
    for each, source in zip(again, built, strict=True):
        each.load_state_dict(through_a_file(source.state_dict()))
    assert_identical(*(cases.advance(each[1], each[0], 10, 12, each[2]) for each in (again, built)))


@fixtures("pickled_optimizers_*.pt")
def test_a_pickle_continues_with_its_scheduler(path):
    stored = torch.load(path, weights_only=False)["SpectralFW"]
    for model, optimizer, scheduler in (pickle.loads(pickle.dumps(stored["objects"])), stored["objects"]):
        start = copy.deepcopy(model.state_dict())
        assert_steps_as_long(start, cases.advance(optimizer, model, 5, 10, scheduler), stored["later"], start)


def load(model, optimizer, folder, **options):
    dcp.load(loaded := get_optimizer_state_dict(model, optimizer), checkpoint_id=folder, **options)
    set_optimizer_state_dict(model, optimizer, loaded)


def test_a_distributed_checkpoint_continues():
    stored = torch.load(cases.FIXTURES / "spectral_state_dicts_4d97b0e.pt")["module"]
    load(model := cases.network(), optimizer := fw.SpectralFW(model), CHECKPOINTS / "module")
    model.load_state_dict(stored["weights"])
    assert_same(cases.advance(optimizer, model, 5, 10), stored["later"])


def test_one_from_before_paces_is_loaded_in_part(tmp_path):
    stored = torch.load(cases.FIXTURES / "spectral_state_dicts_09110fe.pt")["module"]
    model, groups = cases.network(), stored["state"]["param_groups"]
    names = [name for group in groups for name in group["param_names"]]
    by_name = {
        "state": {names[key]: state for key, state in stored["state"]["state"].items()},
        "param_groups": [group | {"params": group["param_names"]} for group in groups],
    }
    dcp.save(by_name, checkpoint_id=tmp_path)
    load(
        model,
        optimizer := fw.SpectralFW(model),
        tmp_path,
        planner=dcp.DefaultLoadPlanner(allow_partial_load=True),
    )
    model.load_state_dict(stored["weights"])
    assert_kept(optimizer, model, stored["state"])
    assert_steps_as_long(stored["weights"], cases.advance(optimizer, model, 5, 10), stored["later"], names)


def test_one_with_other_groups_than_today_is_refused_until_it_is_converted(tmp_path):
    stored = torch.load(cases.FIXTURES / "uneven_state_dicts_4d97b0e.pt")["plain"]
    model, optimizer, _ = cases.uneven("plain")
    with pytest.raises(ValueError, match="dcp_to_torch_save"):
        load(model, optimizer, CHECKPOINTS / "plain", planner=dcp.DefaultLoadPlanner(allow_partial_load=True))
    dcp_to_torch_save(CHECKPOINTS / "plain", tmp_path / "whole.pt")
    optimizer.load_state_dict(torch.load(tmp_path / "whole.pt"))
    assert_kept(optimizer, model, stored["states"][0])
