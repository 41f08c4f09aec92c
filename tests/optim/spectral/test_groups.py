"""Each group of `SpectralFW` has one role and one set, and a run resumes from them."""

import copy
import json

import pytest
import torch
import torch.distributed.checkpoint as dcp
from torch import nn
from torch.distributed.checkpoint import state_dict as distributed

import torch_fw as fw
from tests.optim.helpers import assert_identical, through_a_file
from tests.released import cases

RULES = [fw.Rule("predict.*", fw.LinfBall(0.5), lr=0.1)]


class Net(nn.Module):
    def __init__(self, frozen=False):
        super().__init__()
        torch.manual_seed(0)
        self.first, self.norm, self.second = nn.Linear(8, 8), nn.LayerNorm(8), nn.Linear(8, 8)
        self.first.weight.data *= 0.3
        self.requires_grad_(not frozen)
        self.predict = nn.Linear(8, 3)
        self.predict.weight.data *= 1 if frozen else 1000


def build(frozen):
    model = Net(frozen)
    return model, fw.SpectralFW(model, rules=RULES * frozen)


def advance(optimizer, model, start, stop):
    return cases.advance(optimizer, model.requires_grad_(), start, stop)


@pytest.mark.parametrize("frozen", [False, True])
def test_the_groups_say_all_that_the_report_does_in_plain_values(frozen):
    model, optimizer = build(frozen)
    advance(optimizer, model, 0, 2)
    groups = {name: group for group in optimizer.param_groups for name in group["param_names"]}
    rows = {row.name: (row.role, row.constraint) for row in fw.report(optimizer)}
    assert rows == {name: (group["role"], group["constraint"]) for name, group in groups.items()}
    assert "{" not in "".join(
        json.dumps(list(each.values())) for each in optimizer.state_dict()["param_groups"]
    )


def test_a_layer_that_is_thawed_trains_as_it_would_without_rules():
    (model, optimizer), plain = build(True), Net(True)
    found, expected = advance(optimizer, model, 0, 3), advance(fw.SpectralFW(plain), plain, 0, 3)
    for name in (name for name in found if not name.startswith("predict")):
        assert not torch.equal(found[name], Net(True).state_dict()[name])
        torch.testing.assert_close(found[name], expected[name])


def test_a_thawed_layer_gets_its_rule_if_it_fits():
    model = Net(True)
    optimizer = fw.SpectralFW(model, rules={"*.weight": fw.SpectralBall(3, steps=5)})
    advance(optimizer, model, 0, 1)
    sets = {row.name: row.constraint for row in fw.report(optimizer)}
    assert (sets["first.weight"], type(sets["norm.weight"])) == (fw.SpectralBall(3, steps=5), fw.LinfBall)


def through_a_distributed_checkpoint(source, target, folder, **options):
    def state(pair):
        return distributed.get_optimizer_state_dict(*pair, options=distributed.StateDictOptions(**options))

    dcp.save(state(source), checkpoint_id=folder)
    dcp.load(loaded := state(target), checkpoint_id=folder)
    distributed.set_optimizer_state_dict(*target, loaded, options=distributed.StateDictOptions(**options))


@pytest.mark.filterwarnings("ignore:.*distributed")
@pytest.mark.parametrize("frozen", [False, True])
@pytest.mark.parametrize("way", ["file", "copy", "distributed", "flattened"])
def test_a_run_resumes_bit_for_bit(frozen, way, tmp_path):
    (model, optimizer), (other, resumed) = build(frozen), build(frozen)
    other.requires_grad_().load_state_dict(advance(optimizer, model, 0, 9))
    if way == "file":
        resumed.load_state_dict(through_a_file(optimizer.state_dict()))
    elif way == "copy":
        other, resumed = copy.deepcopy((model, optimizer))
    else:
        flat = {"flatten_optimizer_state_dict": way == "flattened"}
        through_a_distributed_checkpoint((model, optimizer), (other, resumed), tmp_path, **flat)
    assert_identical(advance(resumed, other, 9, 12), advance(optimizer, model, 9, 12))


def test_parameters_can_be_swapped_in_place_as_fsdp2_does_when_a_model_moves(monkeypatch):
    model, optimizer = build(False)
    monkeypatch.setattr(torch.__future__, "_swap_module_params_on_conversion", True)
    assert advance(optimizer, model.double(), 0, 1)["first.weight"].dtype == torch.float64
