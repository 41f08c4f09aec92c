"""Each optimizer and wrapper of three libraries keeps the rules, or is refused when `constrain` is called."""

import copy
import inspect
from contextlib import contextmanager, nullcontext

import pytest
import torch
from torch import nn

import torch_fw as fw

timm_optim = pytest.importorskip("timm.optim")
others = pytest.importorskip("pytorch_optimizer")

pytestmark = pytest.mark.filterwarnings("ignore")
RULES = {
    "0.weight": fw.Box(-0.1, 0.2),
    "1.weight": fw.L2Ball(0.5),
    "2.weight": fw.Orthogonal(),
    "3.weight": fw.Sparse(0.5),
}
ADAMW = torch.optim.AdamW


def plainly(kind):
    return lambda model: kind(model.parameters())


def around(kind, **options):
    return lambda model: kind(ADAMW(model.parameters(), 0.05), **options)


def by_name(name):
    if "muon" in name or name == "adago":
        return lambda model: others.load_optimizer(name)([{"params": model.parameters(), "use_muon": True}])
    return lambda model: construct(name, model)


def construct(name, model):
    kind = others.load_optimizer(name)
    wanted = inspect.signature(kind).parameters
    options = {key: value for key, value in {"num_iterations": 9, "num_data": 9}.items() if key in wanted}
    return kind(model if next(iter(wanted)) == "model" else model.parameters(), **options)


def gsam(model):
    schedule = others.ProportionScheduler(
        others.CosineScheduler(base := ADAMW(model.parameters()), 9, 0.01), 0.01, 0
    )
    return others.GSAM(model.parameters(), base, model, schedule)


OF_TORCH = [
    name for name in torch.optim.__all__ if name[0].isupper() and name not in ("Optimizer", "SparseAdam")
]
WITH_RANKS = ("demo", "distributedmuon")
OPTIMIZERS = {
    **{f"torch {name}": plainly(getattr(torch.optim, name)) for name in OF_TORCH},
    **{
        f"timm {name}": lambda model, name=name: timm_optim.create_optimizer_v2(model, name, lr=0.01)
        for name in [*timm_optim.list_optimizers(), "lookahead_adamw", "lookahead_sgd"]
        if not name.startswith(("bnb", "fused"))  # those are bitsandbytes' and apex's, for CUDA
    },
    **{name: by_name(name) for name in others.get_supported_optimizers() if name not in WITH_RANKS},
    **{name: around(getattr(others, name)) for name in ("OrthoGrad", "TRAC", "ScheduleFreeWrapper", "Magma")},
    **{name: around(getattr(others, name)) for name in ("PCGrad", "SafeFP16Optimizer")},
    "Lookahead": around(others.Lookahead, k=2),
    **{
        name: lambda model, name=name: getattr(others, name)(model.parameters(), ADAMW, lr=0.05)
        for name in ("SAM", "LookSAM", "FriendlySAM", "SSAM")
    },
    "WSAM": lambda model: others.WSAM(model, model.parameters(), ADAMW, lr=0.05),
    "GSAM": gsam,
    "BSAM": lambda model: others.BSAM(model.parameters(), 9),
}


@pytest.fixture(autouse=True)
def _uncompiled():
    with torch.compiler.set_stance("force_eager"):
        yield


def network():
    torch.manual_seed(0)
    return nn.Sequential(*(nn.Linear(6, 6, bias=False) for _ in RULES))


def drive(optimizer, model):
    """Take a step as the optimizer's own docs do."""
    name, inputs = type(optimizer).__name__, torch.randn(8, 6)

    def loss():
        return (model(inputs) - inputs).square().mean()

    @torch.enable_grad()
    def closure():
        optimizer.zero_grad()
        (value := loss()).backward(create_graph=name.lower() in ("adahessian", "sophiah"))
        return value

    if name == "GSAM":
        optimizer.set_closure(nn.functional.mse_loss, inputs, inputs)
        return optimizer.step()
    if name == "PCGrad":
        optimizer.pc_backward([loss(), model(inputs).mean()])
        return optimizer.step()
    value = closure()
    if hasattr(optimizer, "first_step"):
        optimizer.first_step(zero_grad=True)
        closure()
        return optimizer.second_step(zero_grad=True)
    return optimizer.step(lambda: value) if name == "AliG" else optimizer.step()


@contextmanager
def evaluating(optimizer):
    getattr(optimizer, "sync_lookahead", bool)()
    getattr(optimizer, "backup_and_load_cache", bool)()
    yield
    getattr(optimizer, "clear_and_load_backup", bool)()


def broken(model):
    return [name for name, each in RULES.items() if not each.contains(model.get_parameter(name))]


REFUSED = ("lbfgs", "schedulefree", "splus", "lomo", "bsam", "safefp16", "trac", "dadaptlion")


@pytest.mark.parametrize("name", OPTIMIZERS)
def test_the_rules_hold_after_each_step_and_in_evaluation(name):
    optimizer = OPTIMIZERS[name](model := network())
    refused = any(word in name.lower() for word in REFUSED)
    with pytest.raises(ValueError, match=r"cannot serve .*; (use|keep)") if refused else nullcontext():
        fw.constrain(optimizer, model, RULES)
    for step in range(0 if refused else 7):  # timm's Lookahead writes at the sixth
        drive(optimizer, model)
        assert broken(model) == [], step
        with evaluating(optimizer):
            assert broken(model) == [], step


class Targets(nn.Sequential):
    """Its loss in `drive` is the mean squared distance of the weights from members of their sets."""

    def __init__(self):
        super().__init__(*network())
        pairs = zip(RULES.values(), self.parameters(), strict=True)
        self.targets = [each.project(each.project(x.detach()) + torch.randn(6, 6) / 20) for each, x in pairs]

    def errors(self):
        return 6 * torch.stack(
            [x - target for x, target in zip(self.parameters(), self.targets, strict=True)]
        )

    def forward(self, x):
        return x + self.errors()[:, :, None]


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in OPTIMIZERS if not any(map(name.lower().count, REFUSED))])
def test_from_outside_it_learns_half_as_much_as_it_does_with_no_rule(name):
    fw.project(start := Targets(), RULES)
    gains = []
    for model, rules in ((copy.deepcopy(start), {}), (Targets(), RULES)):
        fw.constrain(optimizer := OPTIMIZERS[name](model), model, rules)
        # These two size their steps by the first gradient, which is large outside.
        for _ in range(200 if name in ("dadaptsgd", "lorarite") else 40):
            drive(optimizer, model)
        gains.append(1 - (model.errors().norm() / start.errors().norm()).item() ** 2)
    assert gains[1] >= gains[0] / 2 - 0.02 or gains[0] < 0


@pytest.mark.parametrize("name", ["timm lookahead_adamw", "Lookahead", "SAM", "WSAM", "lion"])
def test_a_wrapper_resumes_bit_for_bit(name):
    ends = []
    for resume in (False, True):
        fw.constrain(optimizer := OPTIMIZERS[name](model := network()), model, RULES, within=4)
        for step in range(8):
            if resume and step == 3:
                saved = copy.deepcopy([model.state_dict(), optimizer.state_dict()])
                fw.constrain(optimizer := OPTIMIZERS[name](model := network()), model, RULES, within=4)
                model.load_state_dict(saved[0]), optimizer.load_state_dict(saved[1])
            torch.manual_seed(step)
            drive(optimizer, model)
        ends.append(model.state_dict())
    assert broken(model) == []
    torch.testing.assert_close(*ends, atol=0, rtol=0)


@pytest.mark.parametrize("wrap", [timm_optim.Lookahead, others.Lookahead])
def test_a_wrapper_that_comes_after_the_rules_is_found(wrap):
    fw.constrain(inner := ADAMW((model := network()).parameters(), 0.05), model, RULES)
    drive(optimizer := wrap(inner), model)  # it is found in this call
    for _ in range(6):
        drive(optimizer, model)
        assert broken(model) == []


@pytest.mark.parametrize("name", ["ScheduleFreeWrapper", "TRAC"])
def test_one_that_cannot_be_served_is_refused_at_its_first_step(name):
    fw.constrain(inner := ADAMW((model := network()).parameters()), model, RULES)
    getattr(optimizer := getattr(others, name)(inner), "train", bool)()
    with pytest.raises(ValueError, match=f"cannot serve {name}"):
        drive(optimizer, model)
