"""What `SpectralFW` keeps in a parameter group, and how a state dict holds it.

Schedulers and checkpoints count groups, and a distributed checkpoint must have every key of the optimizer
that loads it. So a model's groups, their keys and the keys of a fresh state stay as they are in format 1.
Whatever else there is to keep goes into the group's `Notes`, under the key `multiple`.
"""

from __future__ import annotations

import dataclasses
import functools
import json
from collections.abc import Container
from typing import Any, TypedDict

import torch
from torch import Tensor

from ...constraints import Constraint, parse_constraint
from ...constraints.text import to_text
from .._state_dict import LIVE
from .._step.check import has_values
from .._step.settings import State
from .._step.state import PACE_SCALARS
from ..options import Group, constraint_of, flattened_by_deepspeed, own_key
from .sets import RADIUS, VECTOR_UNIT


class Part(TypedDict):
    """Parameters that do not step as the rest of their group."""

    names: list[str]
    options: Group  # in place of the group's
    lr: float  # as a multiple of the group's
    frozen: bool  # whether they were, when the optimizer was built with rules


class Notes(TypedDict):
    paced: bool  # False for a run that began before paces: it goes on with plain steps
    parts: list[Part]


def _entry(name: str) -> Any:
    return property(
        lambda self: self.group.get(own_key(self.group, name)),
        lambda self, value: self.group.update({own_key(self.group, name): value}),
    )


@dataclasses.dataclass
class Own:
    """Our entries of a group."""

    group: Group
    unit = _entry("unit")
    chosen = _entry("chosen")
    notes = _entry("multiple")


def is_split(group: Group) -> bool:
    """Tell a group that we have made, as ZeRO hands back."""
    return {"role", own_key(group, "unit"), own_key(group, "chosen")} <= group.keys()


def names_of(group: Group) -> dict[Tensor, str]:
    """Return each parameter's name, or "". ZeRO leaves a group the names of all ranks, which are no use."""
    names, params = group.get("param_names", ()), group["params"]
    return dict(zip(params, names if len(names) == len(params) else [""] * len(params), strict=True))


def add_part(host: Group, own: Group, names: list[str], defaults: Group, frozen: bool) -> None:
    """Note that these parameters of `host` step as they would in the group `own`."""
    sets = {own_key(host, name): own[own_key(own, name)] for name in ("unit", "chosen")}
    sets |= {key: own[key] for key in ("role", "constraint")}
    options = {key: own[key] for key in defaults if key != "lr" and own[key] != host[key]} | sets
    lr = float(own["lr"]) / float(host["lr"]) if host["lr"] else 1.0
    Own(host).notes["parts"].append(Part(names=list(names), options=options, lr=lr, frozen=frozen))


def without_frozen(group: Group, among: Container[Tensor] | None = None) -> Group:
    """Return the group without its frozen parts, or without those of them that are `among` these."""
    read_stored(group)
    notes, members = Own(group).notes, zip(group.get("param_names", ()), group["params"], strict=False)
    frozen = {name for part in notes["parts"] if part["frozen"] for name in part["names"]}
    if not frozen:
        return group
    kept = {
        name: each for name, each in members if name not in frozen or not (among is None or each in among)
    }
    parts = [part | {"names": [name for name in part["names"] if name in kept]} for part in notes["parts"]]
    left = {"params": list(kept.values()), "param_names": list(kept)}
    return group | left | {own_key(group, "multiple"): notes | {"parts": parts}}


def cut(group: Group) -> list[Group]:
    """Return the group without its parts, and a group for each part."""
    if not (parts := Own(group).notes["parts"]):
        return [group]
    left, found = {name: param for param, name in names_of(group).items()}, []
    if len(left) < len(group["params"]):
        return [group]
    for part in parts:
        if (part["frozen"] or is_ours(group)) and (own := [name for name in part["names"] if name in left]):
            members = {
                "params": [left.pop(name) for name in own],
                "param_names": own,
                "fw_source": part["options"],
            }
            found.append(group | part["options"] | members | {"lr": group["lr"] * part["lr"]})
    return [group | {"params": list(left.values()), "param_names": list(left), "fw_source": group}, *found]


def stored(group: Group, states: dict[Any, State]) -> Group:
    """Return a saved group with text for our entries. It repeats the scalars that a fresh state lacks."""
    read_stored(group := dict(group))
    own, members = Own(group), [states.get(key, {}) for key in group["params"]]
    scalars = [
        [float(state[name]) for name in PACE_SCALARS]
        if "pace" in state and has_values(state["pace"])
        else None
        for state in members
    ]
    own.chosen = own.chosen and repr(_scaled(own.unit or VECTOR_UNIT, own.chosen))
    own.unit = own.unit and repr(own.unit)
    own.notes = json.dumps(own.notes | {"scalars": scalars}, default=lambda each: to_text(each) or LIVE)
    return group


def restored(group: Group, live: Group, states: dict[Any, State]) -> Group:
    """Return a saved group that fits the live one, and put into `states` the scalars that they lack."""
    if not is_split(group := dict(group)):
        return group
    own, parts = Own(group), Own(live).notes["parts"]
    if isinstance(own.notes, str):
        own.notes = json.loads(own.notes)
        for key, values in zip(group["params"], own.notes.pop("scalars"), strict=False):
            if values and key in states:
                scalars = torch.tensor(values, dtype=torch.float64, device="cpu")
                states[key] = dict(zip(PACE_SCALARS, scalars, strict=True)) | states[key]
        for index, options in enumerate(part["options"] for part in own.notes["parts"]):
            if options.get("constraint") == LIVE and index < len(parts):
                options["constraint"] = parts[index]["options"].get("constraint", live["constraint"])
    elif not isinstance(own.notes, dict):  # it has left out the frozen parameters
        own.notes = Notes(paced=False, parts=[part for part in parts if part["frozen"]])
        if names := [name for part in own.notes["parts"] for name in part["names"]]:
            names = live["param_names"][-len(names) :]
            group["params"] = [*group["params"], *((name,) for name in names)]
            group["param_names"] = [*group.get("param_names", live["param_names"][: -len(names)]), *names]
    return group


def read_stored(group: Group) -> None:
    """Undo `stored`. Its strings may turn up at any time, as ZeRO copies saved groups into live ones."""
    own = Own(group)
    if isinstance(own.unit, str):
        own.unit = parse_constraint(own.unit)
    if isinstance(own.chosen, str):
        own.chosen = _radius(parse_constraint(own.chosen)) / _radius(own.unit or VECTOR_UNIT)
    if isinstance(own.notes, str):
        own.notes = {key: value for key, value in json.loads(own.notes).items() if key != "scalars"}
    elif not isinstance(own.notes, dict):
        own.notes = Notes(paced=False, parts=[])
    for options in (part["options"] for part in own.notes["parts"]):
        for key in ("constraint", own_key(group, "unit")):
            if isinstance(options.get(key), str):
                options[key] = parse_constraint(options[key])


def _radius(constraint: Any) -> float:
    return _radius(constraint.set) if hasattr(constraint, "set") else constraint.radius


@functools.lru_cache(maxsize=1024)
def _scaled(unit: Any, factor: float) -> Constraint:
    """Return a scaled set, without the digits that rounding adds."""
    if hasattr(unit, "set"):
        return dataclasses.replace(unit, set=_scaled(unit.set, factor))
    return dataclasses.replace(unit, radius=float(f"{unit.radius * factor:.12g}"))


def is_ours(group: Group) -> bool:
    """Tell whether the group still has the set that we chose for it."""
    chosen = Own(group).chosen
    return bool(chosen) and constraint_of(group) == _scaled(Own(group).unit or VECTOR_UNIT, chosen)


def scale(group: Group, factor: float) -> None:
    """Give a group, or the part that it stands for, the set that is so many times as wide as its unit."""
    new = {own_key(group, "chosen"): float(factor), "constraint": _scaled(Own(group).unit, float(factor))}
    group.update(new)
    group.get("fw_source", {}).update(new)


def multiple(group: Group, constraint: Constraint) -> float:
    """Return how many times as wide as its `unit` a group's set is, so that any set gets steps as long."""
    if not (Own(group).unit and group["params"]):
        return RADIUS
    first = group["params"][0]
    if flattened_by_deepspeed(first, group):
        raise ValueError(
            "DeepSpeed hides the shapes that SpectralFW goes by; "
            "use torch.distributed.fsdp.fully_shard (FSDP2)"
        )
    size = constraint.diameter(first.shape) if constraint.supports("diameter") else _width(constraint, first)
    unit = parse_constraint(Own(group).unit).diameter(first.shape)
    return float(f"{size / unit:.9g}") if size and unit else RADIUS  # equal, so that shapes step together


def _width(constraint: Constraint, like: Tensor) -> float:
    """Estimate a diameter, by ascent on the distance between two opposite vertices."""
    if not has_values(like):
        return 0.0
    noise = torch.randn(like.shape, generator=torch.Generator().manual_seed(0), device="cpu")
    span = noise.to(like.device, torch.promote_types(like.dtype, torch.float32))
    for _ in range(4):
        span = constraint.lmo(-span) - constraint.lmo(span)
    return float(f"{float(span.norm()):.3g}")  # so few digits that devices agree
