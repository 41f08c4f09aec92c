"""A model's groups stay as format 1 has them, whatever else `SpectralFW` knows of a parameter."""

import copy

import pytest
import torch
import torch.distributed.checkpoint as dcp
from torch import nn
from torch.distributed.checkpoint import state_dict as distributed

import torch_fw as fw
from tests.optim.helpers import assert_identical, run, through_a_file
from tests.released import cases

RULES = [fw.Rule("predict.*", fw.LinfBall(0.5), lr=0.1)]


class Net(nn.Module):
    def __init__(self, frozen=False):
        super().__init__()
        torch.manual_seed(0)
        self.predict, self.first, self.norm = nn.Linear(8, 8), nn.Linear(8, 8), nn.LayerNorm(8)
        self.second = nn.Linear(8, 8)
        self.first.weight.data *= 0.3
        self.predict.weight.data *= 1 if frozen else 100
        for layer in (self.first, self.norm, self.second):
            layer.requires_grad_(not frozen)

    def forward(self, x):
        return self.predict(self.second(self.norm(self.first(x))))


def build(frozen):
    model = Net(frozen)
    return model, fw.SpectralFW(model, rules=RULES * frozen)


def advance(optimizer, model, start, stop):
    return cases.advance(optimizer, model.requires_grad_(), start, stop)


def test_a_parameter_may_have_another_role_and_set_than_its_group():
    _, optimizer = build(False)
    assert [group["param_names"][0] for group in optimizer.param_groups] == [
        "predict.weight",
        "predict.bias",
        "second.weight",
    ]
    run(optimizer, 2)
    rows = {row.name: row for row in fw.report(optimizer)}
    assert [rows[f"{name}.weight"].role for name in ("predict", "first", "second")] == [
        "head",
        "matrix",
        "matrix",
    ]
    assert rows["predict.weight"].constraint == fw.LinfBall(80)  # widened for its start
    assert rows["first.weight"].constraint == rows["second.weight"].constraint


def test_a_layer_that_is_thawed_trains_as_it_would_without_rules():
    (model, optimizer), plain = build(True), Net(True)
    assert len(optimizer.param_groups) == 2  # the rule's weight and bias
    found, expected = advance(optimizer, model, 0, 3), advance(fw.SpectralFW(plain), plain, 0, 3)
    for name in (name for name in found if not name.startswith("predict")):
        assert not torch.equal(found[name], Net(True).state_dict()[name])
        torch.testing.assert_close(found[name], expected[name])


def test_a_thawed_layer_gets_its_rule_if_it_fits():
    model = Net(True)
    optimizer = fw.SpectralFW(model, rules={"*.weight": fw.SpectralBall(3, steps=5)})
    advance(optimizer, model, 0, 1)
    sets = {row.name: row.constraint for row in fw.report(optimizer)}
    assert (sets["first.weight"], sets["norm.weight"]) == (fw.SpectralBall(3, steps=5), fw.LinfBall(100))


def test_a_thawed_layer_may_still_be_added_as_a_group():
    model, optimizer = build(True)
    optimizer.add_param_group({"params": model.first.requires_grad_().parameters(), "lr": 0})
    held = [param for group in optimizer.param_groups for param in group["params"]]
    assert len(held) == len(set(held)) == len(list(model.parameters()))
    assert torch.equal(advance(optimizer, model, 0, 1)["first.weight"], Net(True).first.weight)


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


@pytest.mark.filterwarnings("ignore:.*distributed")
def test_a_released_distributed_checkpoint_goes_on_as_it_would_have(tmp_path):
    stored = torch.load(cases.FIXTURES / "spectral_state_dicts_09110fe.pt")["module"]
    model, groups = cases.network(), stored["state"]["param_groups"]
    names = [name for group in groups for name in group["param_names"]]
    by_name = {
        "state": {names[key]: state for key, state in stored["state"]["state"].items()},
        "param_groups": [group | {"params": group["param_names"]} for group in groups],
    }
    dcp.save(by_name, checkpoint_id=tmp_path)
    optimizer = fw.SpectralFW(model)
    dcp.load(loaded := distributed.get_optimizer_state_dict(model, optimizer), checkpoint_id=tmp_path)
    distributed.set_optimizer_state_dict(model, optimizer, loaded)
    model.load_state_dict(stored["weights"])
    torch.testing.assert_close(cases.advance(optimizer, model, 5, 10), stored["later"], rtol=0, atol=2e-5)


def test_a_frozen_layer_without_a_shape_is_named():
    model = nn.Sequential(nn.LazyLinear(4), nn.Linear(4, 2))
    for param in model[0].parameters():
        param.requires_grad = False
    with pytest.warns(UserWarning, match="will not train once thawed: 0.weight, 0.bias;"):
        fw.SpectralFW(model, rules={"1.weight": fw.L2Ball(9)})
