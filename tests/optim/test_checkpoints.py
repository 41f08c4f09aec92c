import copy
import pickle
from pathlib import Path

import numpy as np
import pytest
import torch

import torch_fw as fw
from tests.optim.helpers import (
    KINDS,
    assert_identical,
    every_optimizer,
    parameter,
    parameters_of,
    plain_and_fused,
    run,
    through_a_file,
)
from tests.sets import Ellipsoid

FIXTURES = Path(__file__).parents[1] / "fixtures"


def build(kind, dtype=torch.float32, fused=False):
    torch.manual_seed(0)
    groups = [
        {"params": [parameter(4, 3, dtype=dtype), parameter(3, dtype=dtype)]},
        {
            "params": [parameter(3, 3, dtype=dtype)],
            "constraint": fw.NuclearBall(0.5),
            "centered": True,
            "lr": 0.03,
        },
        {"params": [parameter(2, dtype=dtype)], "constraint": None},
    ]
    extra = {} if kind in (fw.StochasticFW, fw.SpectralFW) else {"inner_tol": "adaptive"}
    return kind(groups, constraint=fw.LinfBall(0.7), fused=fused, **extra)


def resumed(kind, weights, state):
    """Load into an optimizer built with other options and other sets."""
    params = [torch.nn.Parameter(x.clone()) for x in weights]
    groups = [{"params": part} for part in (params[:2], params[2:3], params[3:])]
    optimizer = kind(groups, lr=9, constraint=fw.L1Ball(1), maximize=True)
    optimizer.load_state_dict(state)
    return optimizer


@every_optimizer
@plain_and_fused
@pytest.mark.usefixtures("device")
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32, torch.bfloat16, torch.float16], ids=str)
def test_a_resumed_run_continues_bit_for_bit(kind, fused, dtype):
    original = build(kind, dtype, fused)
    weights = run(original, 30)  # the next steps include a trim
    twins = [
        resumed(kind, weights, through_a_file(original.state_dict())),
        resumed(kind, weights, original.state_dict()),
        copy.deepcopy(original),
        pickle.loads(pickle.dumps(original)),
    ]
    expected = run(original, 5, 30)
    for twin in twins:
        assert_identical(run(twin, 5, 30), expected)
        assert twin.param_groups[0]["constraint"] == fw.LinfBall(0.7)


@pytest.mark.parametrize("constraint", [Ellipsoid(), fw.Shifted(fw.L2Ball(9), torch.zeros(3))])
def test_a_set_with_no_string_form_stays_the_live_one(constraint):
    optimizer = fw.DCFW([parameter(3)], lr=np.float64(0.1), constraint=constraint)
    run(optimizer, 1)
    optimizer.load_state_dict(through_a_file(optimizer.state_dict()))
    assert optimizer.param_groups[0]["constraint"] is constraint


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda state: state["param_groups"][2].update(format=3), "format 3, newer than 2: upgrade"),
        (lambda state: state["param_groups"][2].update(constraint="Cube(1)"), "unknown set 'Cube'"),
        (lambda state: state["param_groups"][2].update(lr=-1), "got -1"),
        (lambda state: state["param_groups"].pop(), "has 2 groups"),
        (
            lambda state: state["state"][1].update(momentum_buffer=torch.zeros(7)),
            r"momentum_buffer has shape \(7,\)",
        ),
        (lambda state: state.update(build(fw.AdamFW).state_dict()), "not from DCFW"),
    ],
)
def test_a_bad_state_dict_is_refused_and_changes_nothing(spoil, message):
    optimizer, twin = build(fw.DCFW), build(fw.DCFW)
    run(twin, 2)
    state = through_a_file(twin.state_dict())
    spoil(state)
    with pytest.raises(ValueError, match=message):
        optimizer.load_state_dict(state)
    assert_identical(run(optimizer, 2), [p.detach() for p in parameters_of(twin)])


@pytest.mark.parametrize("kind", KINDS)
def test_state_dicts_of_format_1_still_resume(kind):
    """The fixture holds weights and state after 3 steps, and the weights after 3 more. Never rewrite it."""
    saved = torch.load(FIXTURES / "state_dicts_format_1.pt", weights_only=True)[kind.__name__]
    torch.testing.assert_close(run(resumed(kind, saved["weights"], saved["state"]), 3, 3), saved["later"])


@pytest.mark.parametrize("kind", KINDS)
def test_a_distributed_checkpoint_of_format_1_has_every_key_that_is_asked_of_it(kind):
    saved = torch.load(FIXTURES / "state_dicts_format_1.pt", weights_only=True)[kind.__name__]["state"]
    run(optimizer := build(kind), 1)
    asked = optimizer.state_dict()
    assert [set(group) for group in asked["param_groups"]] == [set(group) for group in saved["param_groups"]]
    optional = {"singular_basis", "normal_part"}  # `tests/released` loads checkpoints that lack them
    assert [set(each) - optional for each in asked["state"].values()] == [
        set(each) for each in saved["state"].values()
    ]
    assert optimizer.param_groups[0]["weight_decay"] == 0
