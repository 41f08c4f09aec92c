"""State dict hooks work as in `torch.optim`, and a centre is never dropped or moved silently."""

import copy

import pytest
import torch
import torch.distributed.checkpoint as dcp
from torch import nn
from torch.distributed.checkpoint import state_dict as sharded

import torch_fw as fw
from tests.optim.helpers import assert_identical, every_optimizer, parameter, run, through_a_file

pytestmark = [every_optimizer, pytest.mark.filterwarnings("ignore:torch.distributed is disabled")]
BALL = fw.L2Ball(2)
every_dtype = pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16], ids=str)


def trained(kind, dtype=torch.float32, **options):
    torch.manual_seed(0)
    optimizer = kind([parameter(3, dtype=dtype), parameter(3, dtype=dtype)], constraint=BALL, **options)
    run(optimizer, 2)
    return optimizer


@every_dtype
def test_hooks_around_saving(kind, dtype):
    optimizer = trained(kind, dtype)
    optimizer.register_state_dict_pre_hook(lambda each: each.param_groups[0].update(lr=0.5))
    optimizer.register_state_dict_post_hook(lambda _, saved: {"wrapped": saved})
    optimizer.register_state_dict_post_hook(lambda _, saved: through_a_file(saved), prepend=True)
    group = optimizer.state_dict()["wrapped"]["param_groups"][0]
    assert (group["lr"], group["constraint"]) == (0.5, "L2Ball(radius=2.0)")


@every_dtype
def test_hooks_around_loading_see_and_decide(kind, dtype):
    source, optimizer, seen = trained(kind, dtype), trained(kind, dtype), []
    run(source, 2)

    def decide(_, given):
        saved = given["wrapped"]
        seen.append(saved["param_groups"][0]["constraint"])
        return {
            "state": {1: saved["state"][1]},
            "param_groups": [{**saved["param_groups"][0], "constraint": "L1Ball(7)"}],
        }

    optimizer.register_load_state_dict_pre_hook(decide)
    optimizer.register_load_state_dict_post_hook(
        lambda each: seen.extend(
            [each.param_groups[0]["constraint"], copy.deepcopy(list(each.state.values()))]
        ),
        prepend=True,
    )
    optimizer.load_state_dict({"wrapped": source.state_dict()})
    assert seen[:2] == ["L2Ball(radius=2.0)", fw.L1Ball(7)]
    assert_identical(seen[2], [source.state_dict()["state"][1]])


@pytest.mark.filterwarnings("ignore:.*lies outside")
@pytest.mark.parametrize("where", ["pre", "post", "copy"])
def test_a_load_that_fails_anywhere_leaves_an_optimizer_that_constrains(kind, where):
    optimizer = trained(kind, lr=1e3)
    saved = optimizer.state_dict()
    if where == "copy":
        saved["param_groups"][0]["note"] = (each for each in ())
    else:
        getattr(optimizer, f"register_load_state_dict_{where}_hook")(lambda *_: 1 / 0)
    with pytest.raises((ZeroDivisionError, TypeError)):
        optimizer.load_state_dict(saved)
    assert optimizer.param_groups[0]["constraint"] == BALL
    assert all(map(BALL.contains, run(optimizer, 2)))
    assert len(optimizer._optimizer_load_state_dict_pre_hooks) == (where == "pre")


@pytest.mark.parametrize("resumed", [False, True])
def test_the_center_is_the_weights_at_the_first_step_that_moves(kind, resumed):
    x = parameter(5)
    optimizer = kind([x], lr=0, constraint=fw.L2Ball(0.1), centered=True)
    run(optimizer, 1)
    if resumed:
        optimizer.load_state_dict(through_a_file(optimizer.state_dict()))
    nn.init.constant_(x, 3)
    assert fw.report(optimizer)[0].usage == 0
    optimizer.param_groups[0]["lr"] = 1.0
    assert 0 < (run(optimizer, 3)[0] - 3).norm() <= 0.10001


def checkpoint(model, optimizer, folder, load, flatten=False):
    options = sharded.StateDictOptions(flatten_optimizer_state_dict=flatten)
    state = {"optimizer": sharded.get_optimizer_state_dict(model, optimizer, options=options)}
    (dcp.load if load else dcp.save)(state, checkpoint_id=folder)
    if load:
        sharded.set_optimizer_state_dict(model, optimizer, state["optimizer"], options=options)


@pytest.mark.parametrize("flatten", [False, True])
def test_a_distributed_checkpoint_keeps_the_center_when_a_gradient_is_already_set(kind, flatten, tmp_path):
    model = nn.Linear(3, 2)
    optimizer = kind(model.parameters(), constraint=fw.L2Ball(0.1), centered=True)
    run(optimizer, 3)
    checkpoint(model, optimizer, tmp_path, load=False, flatten=flatten)
    twin = copy.deepcopy(model)
    twin(torch.ones(3)).sum().backward()
    resumed = kind(twin.parameters(), constraint=fw.L2Ball(0.1), centered=True)
    checkpoint(twin, resumed, tmp_path, load=True, flatten=flatten)
    assert_identical(run(resumed, 2, 3), run(optimizer, 2, 3))


@pytest.mark.parametrize("with_gradient", [False, True])
def test_a_distributed_checkpoint_is_refused_where_its_center_has_no_place(kind, with_gradient, tmp_path):
    model = nn.Linear(3, 2)
    optimizer = kind(model.named_parameters(), constraint=BALL, centered=True)
    run(optimizer, 1)
    checkpoint(model, optimizer, tmp_path, load=False)
    if not with_gradient:
        model.zero_grad()
    with pytest.raises(ValueError, match=r"parameter weight .* lacks its center"):
        checkpoint(model, kind(model.named_parameters(), constraint=BALL), tmp_path, load=True)


def test_a_load_that_takes_a_center_away_says_so(kind):
    optimizer = trained(kind, centered=True)
    saved = optimizer.state_dict()
    del saved["state"][1]
    with pytest.warns(UserWarning, match=r"no center for parameter param_groups\[0\]\[1\]"):
        optimizer.load_state_dict(saved)
