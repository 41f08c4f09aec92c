"""Every name, member, signature, flag and key that a release documents is still there."""

import json
from pathlib import Path

import pytest

from tests.released.surface import breaks, describe, signature

PINS = sorted((Path(__file__).parents[1] / "fixtures").glob("api_*.json"))
#: Differences that are meant, as `breaks` names them, each with its reason.
CHANGED = {
    # The default is now "auto". It differs only on a `Box`, where the inner loop ended far from the optimum.
    f"torch_fw.{kind}(subproblem)"
    for kind in ("DCFW", "AdamFW", "AdagradFW")
} | {
    # The default is now None, which takes a kernel where it can. That changes only the rounding.
    f"torch_fw.{kind}(fused)"
    for kind in ("StochasticFW", "DCFW", "AdamFW", "AdagradFW", "SpectralFW")
}


@pytest.mark.parametrize("pin", PINS, ids=lambda pin: pin.stem)
def test_a_release_keeps_its_api(pin):
    released = json.loads(pin.read_text(encoding="utf-8"))
    assert {"torch_fw.DCFW", "torch-fw train --out", "key optimizer.lr"} <= released.keys()
    found = breaks(released, describe())
    assert {name: why for name, why in found.items() if name not in CHANGED} == {}


@pytest.mark.parametrize(
    ("later", "broken"),
    [
        (lambda a, b=1, *, c=2: 0, []),
        (lambda a=0, b=1, d=3, c=2, *, e=4: 0, []),
        (lambda a, b=1, **more: 0, []),
        (lambda a, b=1: 0, ["f(c)"]),
        (lambda x, b=1, *, c=2: 0, ["f(a)", "f(x)"]),
        (lambda a, d=3, b=1, *, c=2: 0, ["f(b)"]),
        (lambda a, *, b=1, c=2: 0, ["f(b)"]),
        (lambda a, b, *, c=5: 0, ["f(b)", "f(c)"]),
        (lambda a, b=1, *, c=2, d: 0, ["f(d)"]),
        (7, ["f()"]),
    ],
)
def test_an_extension_passes_and_a_break_does_not(later, broken):
    assert list(breaks({"f": signature(lambda a, b=1, *, c=2: 0)}, {"f": signature(later)})) == broken


def test_a_lost_name_and_a_changed_setting_are_breaks():
    old = {"kept": None, "lost": None, "key epochs": {"default": 10}}
    assert list(breaks(old, {"kept": None, "new": None, "key epochs": {"default": 5}})) == [
        "lost",
        "key epochs",
    ]
