"""The seven promises hold after any sequence of what training code does.

Two optimizers live through the same events. The twin has its groups in reverse, its weights in another
layout and TF32 allowed, and is saved, loaded and copied along the way. They must agree bit for bit.
For a long search, set TORCH_FW_EXAMPLES.
"""

import copy
import os
import pickle
import warnings
from contextlib import ExitStack, suppress

import torch
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule

import torch_fw as fw
from tests.optim.helpers import EVERY_KIND, through_a_file

SHAPE = (4, 4)
IDLE = torch.arange(4)[:, None].expand(SHAPE) == 0  # this row never has a gradient
SETS = st.sampled_from(
    [
        *("LinfBall(0.3)", "Box(0, 2)", "L2Ball(1)", "L2Ball(0.2)", "L1Ball(2)", "KSupportBall(1, 3)"),
        *("NuclearBall(1)", "SpectralBall(0.5)", "SpectralBall(2, steps=5)", "PerSlice(L2Ball(0.4))"),
        *("Blocks(SpectralBall(1, tol=0.05), 2)", "Shifted(L2Ball(1), 0.1)", "NMSupportBall(1)", "Simplex()"),
    ]
)
DTYPES = st.sampled_from([torch.float32, torch.float64, torch.bfloat16, torch.float16])
SEEDS, PLACES = st.integers(0, 99), st.integers(0, 9)
GROUPS = st.fixed_dictionaries(
    {
        "constraint": SETS,
        "centered": st.booleans(),
        "fused": st.booleans(),
        "weight_decay": st.sampled_from([0, 0.1]),
    }
)


def noise(seed):
    return torch.randn(SHAPE, generator=torch.Generator().manual_seed(seed))


def assert_same(actual, expected):
    torch.testing.assert_close(actual, expected, rtol=0, atol=0, equal_nan=True)


class Training(RuleBasedStateMachine):
    @initialize(
        kind=st.sampled_from(EVERY_KIND), groups=st.lists(GROUPS, min_size=1, max_size=3), dtype=DTYPES
    )
    def build(self, kind, groups, dtype):
        self.kind, self.centers, self.warned = kind, {}, []
        starts = [(noise(seed) * 0.2).to(dtype) for seed in range(len(groups))]
        pairs = [self.pair(start, options) for start, options in zip(starts, groups, strict=True)]
        self.optimizer, self.twin = kind([each[0] for each in pairs]), kind([each[1] for each in pairs][::-1])
        self.places = list(range(len(groups)))[::-1]  # of each group in the twin
        assert_same([group["params"][0].detach() for group in self.optimizer.param_groups], starts)

    def pair(self, start, options):
        return [
            {"params": [torch.nn.Parameter(x)], **options}
            for x in (start.clone(), start.T.clone().contiguous().T)
        ]

    def both(self, place):
        place %= len(self.places)
        return self.optimizer.param_groups[place], self.twin.param_groups[self.places[place]]

    @precondition(lambda self: len(self.places) < 5)
    @rule(options=GROUPS, seed=SEEDS, dtype=DTYPES)
    def add_group(self, options, seed, dtype):
        for optimizer, group in zip(
            (self.optimizer, self.twin), self.pair(noise(seed).to(dtype), options), strict=True
        ):
            optimizer.add_param_group(group)
        self.places.append(len(self.places))

    @rule(
        place=PLACES,
        change=st.one_of(
            st.tuples(st.just("lr"), st.sampled_from([0, 1e-4, 0.1, 30])),
            st.tuples(st.just("constraint"), SETS),
        ),
    )
    def schedule(self, place, change):
        for group in self.both(place):
            group[change[0]] = change[1]

    @rule(place=PLACES, seed=SEEDS, scale=st.sampled_from([0, 0.01, 3]), rebind=st.booleans())
    def write(self, place, seed, scale, rebind):
        for group in self.both(place):
            x = group["params"][0]
            if rebind:
                x.data = torch.empty_like(x).copy_(noise(seed) * scale)
            else:
                x.detach().copy_(noise(seed) * scale)

    @rule(place=PLACES, dtype=DTYPES)
    def cast(self, place, dtype):
        for group in self.both(place):
            x = group["params"][0]
            x.grad, x.data = None, x.data.to(dtype)

    @rule(way=st.sampled_from(["deepcopy", "pickle", "reload", "rebuild"]))
    def resume(self, way):
        saved = through_a_file(self.twin.state_dict())
        if way == "rebuild":
            groups = [{"params": copy.deepcopy(group["params"]), "lr": 7} for group in self.twin.param_groups]
            self.twin = self.kind(groups, constraint=fw.L1Ball(9))
        if way in ("rebuild", "reload"):
            self.twin.load_state_dict(saved)
        else:
            self.twin = (
                copy.deepcopy(self.twin) if way == "deepcopy" else pickle.loads(pickle.dumps(self.twin))
            )

    @rule(
        seed=SEEDS,
        missing=st.sets(PLACES, max_size=2),
        scale=st.sampled_from([1, 1, 1e-3, 100, 0]),
        count=st.integers(1, 3),
    )
    def steps(self, seed, missing, scale, count):
        for step in range(count):
            self.step(seed + step, missing, scale)

    @rule(seed=SEEDS)
    def overflow_and_recover(self, seed):
        self.step(seed, set(), torch.inf)
        for place in range(len(self.places)):
            for optimizer, group in zip((self.optimizer, self.twin), self.both(place), strict=True):
                group["params"][0].detach().copy_(noise(place) / 9)
                del optimizer.state[group["params"][0]]
        self.centers.clear()

    def step(self, seed, missing, scale):
        before = []
        for place in range(len(self.places)):
            for group in self.both(place):
                x, g = group["params"][0], (noise(seed + place) * scale).masked_fill(IDLE, 0)
                x.grad = None if place in missing else g.to(x.dtype)
            x = self.both(place)[0]["params"][0]
            before.append((x.detach().clone(), copy.deepcopy(self.optimizer.state.get(x, {}))))
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            self.optimizer.step()
            self.warned += [str(each.message).split(" of shape")[0] for each in caught]
            assert {each.filename for each in caught} <= {__file__}
            torch.set_float32_matmul_precision("medium")
            try:
                self.twin.step()
            finally:
                torch.set_float32_matmul_precision("highest")
        for place, (start, state) in enumerate(before):
            self.check(place, start, state, finite=scale < torch.inf)

    def check(self, place, start, old_state, finite):
        group = self.optimizer.param_groups[place]
        x, constraint = group["params"][0], fw.parse_constraint(group["constraint"])
        state = self.optimizer.state.get(x, {})
        if x.grad is None or not group["lr"]:
            assert_same(x.detach(), start)
            for name, value in old_state.items():
                assert_same(state[name], value.to(state[name]))  # it follows a cast of the weights
            assert x.grad is None or "step" in state
        elif not finite:
            assert x.isnan().all()
        else:
            center = self.centers.setdefault(place, start.double() * group["centered"])
            offset, was = x.detach().double() - center, start.double() - center
            # Storing rounds the weights, not their distance from the centre.
            rounding = torch.finfo(x.dtype).eps * (x.abs() + center.abs() + 1e-4) + 2e-7 * center.abs()
            nearest = constraint.repair(offset)
            assert (offset - nearest).norm() <= 4 * rounding.norm() + 1e-4
            if not group["centered"]:
                assert constraint.contains(x)
            if constraint != fw.Simplex() and constraint.contains(was):
                if isinstance(constraint, (fw.NuclearBall, fw.SpectralBall)):  # a projection turns the row
                    assert offset[0].norm() <= was[0].norm() + 2 * rounding[0].norm() + 1e-6
                else:
                    assert (offset.abs() <= was.abs() + 2 * rounding)[IDLE].all()

    @invariant()
    def the_twin_agrees(self):
        for place in range(len(self.places)):
            assert_same(*(group["params"][0].detach() for group in self.both(place)))

    @invariant()
    def no_parameter_is_warned_of_more_than_once_for_each_cause(self):
        assert all(self.warned.count(name) <= 3 for name in self.warned)


TestTraining = Training.TestCase
TestTraining.settings = settings(
    max_examples=int(os.environ.get("TORCH_FW_EXAMPLES", 40)), stateful_step_count=25
)


RULES = st.sampled_from(
    [
        *("NonNegative()", "Box(-0.1, 0.2)", "L2Ball(0.3)", "Simplex()", "Orthogonal()", "UnitNorm(0)"),
        *("Sparse(0.5)", "Sparse('2:4')", "Quantized(3)", "LowRank(2)", "Integers(4, 2)"),
    ]
)
WRAPPED = {
    "Adam": lambda params: torch.optim.Adam(params, 0.05),
    "SGD": lambda params: torch.optim.SGD(params, 0.05),
    "Rprop": torch.optim.Rprop,
    "AdamFW": lambda params: fw.AdamFW(params, 0.05, constraint=None),
}


class Constrained(RuleBasedStateMachine):
    """The same for `constrain`. The twin is saved, loaded and copied, and both obey after every step."""

    @initialize(
        kind=st.sampled_from(list(WRAPPED)),
        sets=st.lists(RULES, min_size=2, max_size=3),
        within=st.sampled_from([0, 3]),
        dtype=st.sampled_from([torch.float32, torch.bfloat16]),
    )
    def build(self, kind, sets, within, dtype):
        self.kind, self.within, self.taken = WRAPPED[kind], within, 0
        self.rules = [fw.Rule("0", fw.L2Ball(0.2), centered=True)]
        self.rules += [fw.Rule(str(place), each) for place, each in enumerate(sets, 1)]
        model = torch.nn.ParameterList(noise(seed).to(dtype) / 9 for seed in range(len(self.rules)))
        self.pairs = [(each, self.kind(each.parameters())) for each in (model, copy.deepcopy(model))]
        for each, optimizer in self.pairs:
            fw.constrain(optimizer, each, self.rules, within=within)
        self.center = model[0].detach().float().clone()
        self.steps(0, set(), 1)

    @rule(lr=st.sampled_from([1e-3, 0.1, 3]))
    def schedule(self, lr):
        for _, optimizer in self.pairs:
            optimizer.param_groups[0]["lr"] = lr

    @rule()
    def reset(self):
        for _, optimizer in self.pairs:
            optimizer.state.clear()

    @rule(place=PLACES, seed=SEEDS, keep=st.sampled_from([0, 0.999]))
    def write(self, place, seed, keep):
        for model, _ in self.pairs:
            x = model[place % len(model)].detach()
            x.copy_(keep * x if keep else noise(seed) / 9)

    @rule(place=PLACES, frozen=st.booleans())
    def freeze(self, place, frozen):
        for model, _ in self.pairs:
            model[1 + place % (len(model) - 1)].requires_grad_(not frozen).grad = None

    @rule(way=st.sampled_from(["pickle", "reload", "constrain, then load", "load, then constrain"]))
    def resume(self, way):
        model, optimizer = self.pairs[1]
        saved = through_a_file(optimizer.state_dict())
        # Adam refuses to load entries of ours that stand alone, as they do just after a reset.
        if way == "load, then constrain" and all("step" in state for state in saved["state"].values()):
            (optimizer := self.kind(model.parameters())).load_state_dict(saved)
            fw.constrain(optimizer, model, self.rules, within=self.within)
        elif way == "pickle":
            model, optimizer = pickle.loads(pickle.dumps((model, optimizer)))
        else:
            if way != "reload":
                fw.constrain(
                    optimizer := self.kind(model.parameters()), model, self.rules, within=self.within
                )
            optimizer.load_state_dict(saved)
        self.pairs[1] = model, optimizer

    @rule(
        seed=SEEDS,
        missing=st.sets(st.integers(1, 3), max_size=2),
        count=st.integers(1, 3),
        stop=st.booleans(),
    )
    def steps(self, seed, missing, count, stop=False):
        def interrupt(*_):
            raise KeyboardInterrupt

        for step in range(count):
            self.taken += 1
            for model, optimizer in self.pairs:
                before = [x.detach().clone() for x in model]
                for place, x in enumerate(model):
                    x.grad = (
                        noise(seed + step + place).to(x) if x.requires_grad and place not in missing else None
                    )
                with warnings.catch_warnings(), ExitStack() as stack:
                    warnings.simplefilter("ignore")
                    if stop:  # after our hook, and so with the hidden weights in place
                        stack.enter_context(optimizer.register_step_pre_hook(interrupt))
                        stack.enter_context(suppress(KeyboardInterrupt))
                    optimizer.step()
                self.check(model, before)

    def check(self, model, before):
        for each, x, start in zip(self.rules, model, before, strict=True):
            if not x.requires_grad:
                assert_same(x.detach(), start)
            elif self.taken >= self.within and each.match == "0":
                assert (x.float() - self.center).norm() <= 0.205
            elif self.taken >= self.within:
                assert each.constraint.contains(x)

    @invariant()
    def the_twin_agrees(self):
        assert_same(*([x.detach() for x in model] for model, _ in self.pairs))


TestConstrained = Constrained.TestCase
TestConstrained.settings = TestTraining.settings
