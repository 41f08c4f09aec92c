"""Weight decay, the keywords of `torch.optim`, and slips in the names of options."""

import copy
import re

import numpy as np
import pytest
import torch
from torch import nn

import torch_fw as fw
from tests.optim.helpers import (
    assert_identical,
    every_optimizer,
    gradient,
    parameter,
    plain_and_fused,
    run,
    through_a_file,
)
from tests.sets import CASES, CheckedEllipsoid, Ellipsoid

BALL = fw.LinfBall(1)


@plain_and_fused
@pytest.mark.parametrize("box", [None, fw.Box(-0.1, 0.3)])
def test_adam_with_weight_decay_is_adamw_and_a_clamp(box, fused):
    x = parameter(40, scale=0.01, dtype=torch.float64)
    theirs = torch.optim.AdamW([copy.deepcopy(x)], lr=0.05, weight_decay=0.7)
    ours = fw.AdamFW([x], lr=0.05, weight_decay=0.7, constraint=box, subproblem="projection", fused=fused)
    for step in range(20):
        run(theirs, 1, step)
        expected = theirs.param_groups[0]["params"][0].data
        expected = expected.clamp_(box.lower, box.upper) if box else expected
        torch.testing.assert_close(run(ours, 1, step)[0], expected, atol=1e-12, rtol=0)


@every_optimizer
@plain_and_fused
@pytest.mark.parametrize("centered", [False, True])
def test_weight_decay_is_decoupled_and_pulls_to_the_center(kind, fused, centered):
    x = parameter(6)
    center = x.detach().clone() * centered
    optimizer = kind([x], lr=0.1, constraint=BALL, weight_decay=2, fused=fused, centered=centered)
    x.grad = torch.zeros(6)
    optimizer.step()
    nn.init.constant_(x, 0.5)
    optimizer.step()
    torch.testing.assert_close(x.detach(), center + 0.8 * (0.5 - center))


@every_optimizer
@pytest.mark.filterwarnings("ignore:.*lies outside")
@pytest.mark.parametrize("name", [*CASES, "user"])
def test_weight_decay_stays_inside_every_set(kind, name):
    constraint, shapes = (Ellipsoid(), [(4,)]) if name == "user" else CASES[name][:2]
    optimizer = kind([parameter(*shapes[0])], lr=0.01, constraint=constraint, weight_decay=60)
    assert (CheckedEllipsoid() if name == "user" else constraint).contains(run(optimizer, 3)[0])


@plain_and_fused
@pytest.mark.parametrize("constraint", [fw.LinfBall(1), fw.SpectralBall(1)])
@pytest.mark.parametrize(("rows", "scale", "lr"), [(4, 0.1, 0.05), (12_000, 0.005, 0.002)])
def test_nesterov_follows_its_formula(rows, scale, lr, constraint, fused):
    param = parameter(rows, 3, scale=scale, dtype=torch.float64)
    x, average = param.detach().clone(), 0
    for t in range(1, 5):
        average = 0.8 * average + 0.2 * gradient(x, t)
        ahead = 0.2 * gradient(x, t) + 0.8 * average / (1 - 0.8**t)
        x = x + lr * ahead.norm() * (d := constraint.lmo(ahead) - x) / d.norm()
    optimizer = fw.StochasticFW([param], lr, constraint=constraint, momentum=0.8, nesterov=True, fused=fused)
    torch.testing.assert_close(run(optimizer, 4, 1)[0], x)


@every_optimizer
def test_keywords_of_torch_that_change_nothing_are_accepted(kind):
    x, harmless = (
        parameter(3),
        {"foreach": True, "amsgrad": False, "capturable": False, "differentiable": False},
    )
    assert_identical(
        run(kind([copy.deepcopy(x)], constraint=BALL, **harmless), 2), run(kind([x], constraint=BALL), 2)
    )


@every_optimizer
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"amsgrad": True}, "amsgrad=True: leave it out"),
        ({"centred": True}, "did you mean 'centered'?"),
        ({"learning_rate": 1}, "did you mean 'lr'?"),
        ({"colour": 1}, "it takes lr, "),
    ],
)
def test_other_keywords_get_advice(kind, options, message):
    with pytest.raises(TypeError, match=re.escape(message)):
        kind([parameter(3)], constraint=BALL, **options)


@every_optimizer
@pytest.mark.parametrize(
    ("key", "meant"),
    [
        ("centred", "centered"),
        ("maximise", "maximize"),
        ("weightdecay", "weight_decay"),
        ("diamter", "diameter"),
    ],
)
def test_a_near_miss_in_a_rule_warns_once(kind, key, meant):
    rules = [fw.Rule("*", fw.L2Ball(1), relative=2, **{key: True})]
    with pytest.warns(UserWarning, match=f"{key!r} has no effect: did you mean {meant!r}") as caught:
        kind(fw.parameter_groups(nn.Linear(2, 2), rules))
    assert [warning.filename for warning in caught] == [__file__]


@every_optimizer
@pytest.mark.filterwarnings("error")
def test_keys_of_other_libraries_are_welcome_and_saved_as_plain_values(kind):
    names = [
        "name",
        "initial_lr",
        "lr_scale",
        "max_momentum",
        "base_momentum",
        "weight_decay_scale",
        "swa_lr",
    ]
    optimizer = kind([{"params": [parameter(2)], **dict.fromkeys(names, np.float32(1))}], constraint=BALL)
    assert through_a_file(optimizer.state_dict())["param_groups"][0]["lr_scale"] == 1


@every_optimizer
@pytest.mark.parametrize(("name", "value"), [("lr", -1.0), ("weight_decay", float("nan"))])
def test_an_option_that_a_schedule_spoils_is_refused_before_anything_moves(kind, name, value):
    params = [parameter(2), parameter(2)]
    optimizer = kind([{"params": [param]} for param in params], constraint=BALL)
    before = run(optimizer, 1)
    optimizer.param_groups[1][name] = value
    with pytest.raises(ValueError, match=f"{name} must be .* got {value}"):
        optimizer.step()
    assert_identical([param.detach() for param in params], before)


@every_optimizer
def test_a_tensor_lr_is_filled_in_its_group(kind):
    x, lr = parameter(3), torch.tensor(0.1)
    optimizer = kind([x], lr, constraint=BALL)
    before = run(optimizer, 1)
    optimizer.param_groups[0]["lr"].fill_(0)
    assert_identical(run(optimizer, 1), before)
    assert lr == 0.1


@pytest.mark.filterwarnings("error")
def test_a_relative_radius_that_leaves_no_room_is_said():
    model = nn.ParameterDict(
        {"cls_token": parameter(1, 1, 8, scale=1e-6), "weight": parameter(8, 8, scale=0.02)}
    )
    with pytest.warns(UserWarning, match="cls_token starts with entries of about") as caught:
        fw.parameter_groups(model, [fw.Rule("*", fw.L2Ball(1), relative=2)])
    assert [warning.filename for warning in caught] == [__file__]


def test_a_state_dict_of_another_metric_is_refused():
    adam = fw.AdamFW([x := parameter(3)], constraint=fw.LinfBall(1))
    run(adam, 1)
    with pytest.raises(ValueError, match=r"not from AdagradFW.*lacks 'sum'"):
        fw.AdagradFW([x], constraint=fw.LinfBall(1)).load_state_dict(adam.state_dict())


@pytest.mark.parametrize("options", [{}, {"subproblem": "projection"}, {"fused": True}], ids=str)
@pytest.mark.parametrize("parent", [fw.LinfBall, fw.L2Ball, fw.L1Ball])
def test_a_subclass_is_as_its_parent_in_what_it_does_not_override(parent, options):
    class Same(parent):
        pass

    class Counted(parent):
        def lmo(self, direction):
            asked.append(direction)
            return super().lmo(direction)

    ends, asked = [], []
    for kind in (parent, Same, Counted):
        x = torch.nn.Parameter(torch.full((6,), 0.01, dtype=torch.float64))
        optimizer = fw.DCFW([x], 0.3, constraint=kind(1), **{"subproblem": "frank_wolfe"} | options)
        for step in range(5):
            x.grad = gradient(x, step) * (torch.arange(6) > 1)
            optimizer.step()
        ends.append(x.detach())
    assert_identical(ends[1], ends[0])
    torch.testing.assert_close(ends[2], ends[0])
    assert ends[0][:2].abs().max() <= 0.01
    assert bool(asked) == ("subproblem" not in options)
