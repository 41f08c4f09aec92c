"""PyTorch's own tools, around each optimizer."""

import copy

import pytest
import torch
from torch import nn
from torch.optim import lr_scheduler as schedulers

import torch_fw as fw
from tests.optim.helpers import assert_identical, every_optimizer, parameter, plain_and_fused, run

pytestmark = [every_optimizer, plain_and_fused, pytest.mark.usefixtures("device")]
BALL = fw.LinfBall(0.6)

SCHEDULERS = {
    "lambda": lambda o: schedulers.LambdaLR(o, lambda t: min(1, t / 3)),  # warm-up from 0
    "multiplicative": lambda o: schedulers.MultiplicativeLR(o, lambda t: 0.9),
    "step": lambda o: schedulers.StepLR(o, 2),
    "multi_step": lambda o: schedulers.MultiStepLR(o, [1, 4]),
    "exponential": lambda o: schedulers.ExponentialLR(o, 0.9),
    "polynomial": lambda o: schedulers.PolynomialLR(o, 4),
    "cosine": lambda o: schedulers.CosineAnnealingLR(o, 4),
    "restarts": lambda o: schedulers.CosineAnnealingWarmRestarts(o, 3),
    "sequential": lambda o: schedulers.SequentialLR(
        o, [schedulers.LinearLR(o), schedulers.ConstantLR(o)], [3]
    ),
    "chained": lambda o: schedulers.ChainedScheduler([schedulers.LinearLR(o), schedulers.StepLR(o, 2)]),
    "plateau": lambda o: schedulers.ReduceLROnPlateau(o, patience=1),
    "one_cycle": lambda o: schedulers.OneCycleLR(o, 0.1, 10, cycle_momentum=not isinstance(o, fw.AdagradFW)),
    "cyclic": lambda o: schedulers.CyclicLR(o, 0.01, 0.1, 2, cycle_momentum=not isinstance(o, fw.AdagradFW)),
    "frank_wolfe": fw.FrankWolfeLR,
}


def network():
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(4, 8), nn.Tanh(), nn.Linear(8, 1))


def loss_of(model, rows=slice(None)):
    x = torch.linspace(-2, 2, 64).view(16, 4).sin()[rows].to(next(model.parameters()))
    return (model(x).float() - x[:, :1] * x[:, 1:2]).square().sum() / 16


def assert_learns(model, optimizer, steps=30):
    first = loss_of(model).item()
    for _ in range(steps):
        optimizer.zero_grad()
        loss_of(model).backward()
        optimizer.step()
    assert loss_of(model) < first
    assert all(map(BALL.contains, model.parameters()))


@pytest.mark.parametrize("name", SCHEDULERS)
@pytest.mark.parametrize("tensor_lr", [False, True])
def test_each_step_uses_what_the_scheduler_set(kind, fused, name, tensor_lr):
    x = parameter(5, dtype=torch.float64)
    lr = torch.tensor(0.05, dtype=torch.float64) if tensor_lr else 0.05
    scheduled, by_hand = (
        kind([x], lr, constraint=BALL, fused=fused),
        kind([copy.deepcopy(x)], constraint=BALL),
    )
    scheduler, rates = SCHEDULERS[name](scheduled), set()
    for step in range(6):
        group = scheduled.param_groups[0]
        by_hand.param_groups[0].update({key: group[key] for key in ("momentum", "betas") if key in group})
        by_hand.param_groups[0]["lr"] = float(group["lr"])
        rates.add(float(group["lr"]))
        torch.testing.assert_close(run(scheduled, 1, step), run(by_hand, 1, step))
        scheduler.step(*[1.0] * (name == "plateau"))
    assert len(rates) > 1
    assert float(lr) == 0.05


def test_the_classic_schedule_and_a_tensor_lr_for_each_group(kind, fused):
    optimizer = kind(
        [{"params": [parameter(2)]} for _ in "ab"], torch.tensor(1.0), constraint=BALL, fused=fused
    )
    scheduler, rates = fw.FrankWolfeLR(optimizer), []
    for _ in range(3):
        rates.append(float(optimizer.param_groups[1]["lr"]))
        run(optimizer, 1)
        scheduler.step()
    assert rates == pytest.approx([1, 2 / 3, 2 / 4])
    assert optimizer.param_groups[0]["lr"] is not optimizer.param_groups[1]["lr"]


def test_autocast_scaler_clipping_and_accumulation(kind, fused, device):
    scaled, plain = network(), network()
    optimizer, twin = (kind(model.parameters(), constraint=BALL, fused=fused) for model in (scaled, plain))
    scaler = torch.amp.GradScaler(device.type, init_scale=256.0)
    for overflow in (False, True, False):
        for model, scale in ((scaled, scaler.scale), (plain, lambda loss: loss)):
            model.zero_grad()
            for rows in (slice(8), slice(8, None)):
                with torch.autocast(device.type, torch.bfloat16):
                    loss = loss_of(model, rows)
                scale(loss).backward()
        if overflow:
            scaled[0].weight.grad[0, 0] = torch.inf
        scaler.unscale_(optimizer)
        for model in (scaled, plain):
            nn.utils.clip_grad_norm_(model.parameters(), 0.1)
        with torch.autocast(device.type, torch.bfloat16):  # a step inside autocast is still in float32
            scaler.step(optimizer)
        scaler.update()
        if not overflow:
            twin.step()
        assert_identical(scaled.state_dict(), plain.state_dict())
    assert scaler.get_scale() == 128


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16], ids=str)
@pytest.mark.parametrize("centered", [False, True])
def test_small_steps_add_up_in_half_precision_and_stay_inside(kind, fused, dtype, centered):
    params = [nn.Parameter(torch.full((3,), 0.5, dtype=each)) for each in (dtype, torch.float32)]
    options = {"pace": 0.5} if kind is fw.SpectralFW else {}
    optimizer = kind(params, lr=1e-4, constraint=BALL, centered=centered, fused=fused, **options)
    for param in params:
        param.grad = torch.full_like(param, -1)
    for _ in range(200):
        optimizer.step()
    assert params[1][0] > (0.501 if kind is fw.SpectralFW else 0.5025)
    assert_identical(params[0].detach(), params[1].detach().to(dtype))
    optimizer.param_groups[0]["lr"] = 1e6
    optimizer.step()
    assert 0.59 < params[0][0].item() - 0.5 * centered <= 0.6  # the nearest value to 0.6 lies above it


def test_closures_hooks_and_names(kind, fused):
    model, seen = network(), []
    optimizer = kind(model.named_parameters(), constraint=BALL, fused=fused)
    optimizer.register_step_pre_hook(lambda *_: seen.append("before"))
    optimizer.register_step_post_hook(lambda *_: seen.append("after"))

    def closure():
        seen.append(loss_of(model))
        seen[-1].backward()
        return seen[-1]

    with torch.no_grad():
        loss = optimizer.step(closure)
    assert seen == ["before", loss, "after"]
    assert [row.name for row in fw.report(optimizer)] == [name for name, _ in model.named_parameters()]


def test_autograd_notices_a_step_between_forward_and_backward(kind, fused):
    x = parameter(3)
    loss = x.square().sum()
    run(kind([x], constraint=BALL, fused=fused), 1)
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        loss.backward()


def test_a_layer_unfrozen_later(kind, fused):
    model = network()
    model[0].requires_grad_(False)
    optimizer, frozen = kind(fw.parameter_groups(model, {"2.*": BALL}), fused=fused), model[0].weight.clone()
    assert_learns(model, optimizer, 3)
    assert_identical(model[0].weight, frozen)
    optimizer.add_param_group(
        {"params": model[0].requires_grad_().parameters(), "constraint": "LinfBall(0.6)", "tag": 1}
    )
    assert_learns(model, optimizer)
    assert not torch.equal(model[0].weight, frozen)


def test_parametrized_tied_and_lazy_layers(kind, fused):
    model = nn.Sequential(nn.LazyLinear(4), nn.Linear(4, 4), nn.Linear(4, 4), nn.Linear(4, 1))
    model[2].weight = model[1].weight
    nn.utils.parametrizations.spectral_norm(model[3])
    assert_learns(model, kind(model.parameters(), lr=0.01, constraint=BALL, fused=fused))


@pytest.mark.slow
def test_a_compiled_model_and_a_compiled_step(kind, fused):
    torch.compiler.reset()
    plain, model = network(), torch.compile(network(), backend="aot_eager")
    optimizer = kind(fw.parameter_groups(model, {"[02].*": BALL}), fused=fused)
    optimizer.step = torch.compile(optimizer.step, backend="aot_eager")
    assert_learns(model, optimizer, 5)
    assert_learns(plain, kind(plain.parameters(), constraint=BALL, fused=fused), 5)
    torch.testing.assert_close(list(model.parameters()), list(plain.parameters()))
