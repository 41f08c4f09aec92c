"""From format 1 to format 2, for state dicts, pickles and the groups that ZeRO loads."""

import gc
import json
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from ...constraints import parse_constraint
from ...constraints.adapter import as_stacked
from .._ranks.layout import whole
from .._step.settings import State, step_count
from ..options import FORMAT, Group
from .oracle import balanced_lmo
from .paces import MEMORY, share_of_noise
from .sets import chosen_width, is_split, own_key, radius_of, unit_of

_RATES = ("lr", "initial_lr", "max_lr", "min_lr")
_LISTS = ("_last_lr", "lr_lambdas", "min_lrs", "max_lrs", "base_momentums", "max_momentums")


class Hint:
    """A pickle of format 1 holds these, and nothing reads them."""

    def __new__(cls, *_: Any) -> Any:
        return None


def upgraded(groups: list[Group]) -> list[tuple[int, Group]]:
    """Return groups of format 2, each with the place of the one that it comes from."""
    parts = (_flattened(each) if each.get("format") == 1 and is_split(each) else [each] for each in groups)
    return [(at, x) for at, own in enumerate(parts) for x in own if x["params"] or not groups[at]["params"]]


def _flattened(group: Group) -> Iterator[Group]:
    """Format 1 kept further groups in `multiple`, and saved the chosen set in place of its width."""
    group, (unit, chosen) = group | {"format": FORMAT}, (own_key(group, each) for each in ("unit", "chosen"))
    notes = group.pop(own_key(group, "multiple"), None)
    notes = json.loads(notes) if isinstance(notes, str) else notes
    if isinstance(group[chosen], str):
        group[chosen] = radius_of(parse_constraint(group[chosen])) / radius_of(unit_of(group))
    group[unit], left = group[unit] and str(group[unit]), _by_name(group)
    parts = notes["parts"] if isinstance(notes, dict) and left else []
    for part in parts:
        if part["frozen"] or (group["constraint"] != "<live>" and chosen_width(group)):
            own = group | part["options"] | {key: group[key] * part["lr"] for key in _RATES if key in group}
            own[unit] = own[unit] and str(own[unit])
            yield own | _holding({name: left.pop(name) for name in part["names"] if name in left})
    yield group | _holding(left) if _by_name(group) else group


def _by_name(group: Group) -> dict[str, Any]:
    """A distributed checkpoint has names for keys. ZeRO leaves a group the names of all ranks."""
    params = group["params"]
    names = params if all(isinstance(each, str) for each in params) else group.get("param_names", ())
    return dict(zip(names, params, strict=True)) if len(set(names)) == len(names) == len(params) else {}


def _holding(named: dict[str, Any]) -> Group:
    return {"params": list(named.values()), "param_names": list(named)}


def regrouped(live: list[Group], saved: dict[str, Any]) -> tuple[list[Group], dict[str, Any], Any]:
    """Return the live parameters in the saved groups, the state dict for those, and any `sources`."""
    hosts, groups = map(list, zip(*upgraded(saved["param_groups"]), strict=True))
    owners = {name: (group, param) for group in live for name, param in _by_name(group).items()}
    names = [list(_by_name(group)) for group in groups]
    listed = [name for each in names for name in each]
    known = all(names) and len(listed) == len(owners.keys() & listed)
    if not known or names == [list(_by_name(group)) for group in live]:
        _refuse_if_misread(live, saved["param_groups"])
        sources = {len(saved["param_groups"]): hosts} if len(hosts) != len(saved["param_groups"]) else None
        return live, saved | {"param_groups": groups}, sources
    found = [owners[each[0]][0] | _holding({name: owners.pop(name)[1] for name in each}) for each in names]
    last = groups[-1]
    for group in live:  # format 1 could leave out the frozen parameters
        rest = {name: param for name, param in _by_name(group).items() if name in owners}
        if rest and saved["param_groups"][0].get("format") == 1:
            found.append(group | _holding(rest))
            share = last["lr"] / (last.get("initial_lr", last["lr"]) or 1)
            rates = {"lr": share * group.get("initial_lr", group["lr"])}
            groups.append(group | rates | _holding({name: (name,) for name in rest}))
            hosts.append(hosts[-1])
        elif rest:
            raise ValueError(f"the state dict lacks the parameters {list(rest)[:5]}")
    places = {param: index for index, group in enumerate(live) for param in group["params"]}
    sources = {len(live): [places[group["params"][0]] for group in found], len(saved["param_groups"]): hosts}
    return found, saved | {"param_groups": groups}, sources


def _refuse_if_misread(live: list[Group], saved: list[Group]) -> None:
    """A distributed checkpoint is read into the groups of today, and without the entry `multiple`."""
    for ours, theirs in zip(live, saved, strict=False):
        read = theirs.get("format") == 1 and is_split(theirs) and own_key(theirs, "multiple") not in theirs
        if theirs.keys() == {"params"} or (read and unit_of(ours) != unit_of(theirs)):
            cause = "this distributed checkpoint has other groups than the optimizer"
            tool = "torch.distributed.checkpoint.format_utils.dcp_to_torch_save"
            raise ValueError(f"{cause}: convert it with {tool}, and call load_state_dict")


def fit_schedulers(optimizer: Any, sources: dict[int, list[int]]) -> None:
    """Give each list of the optimizer's schedulers an entry for each group.

    `sources` tells, for a list of each former length, which of its entries serves each group.
    """
    for holder in gc.get_referrers(optimizer):
        own = vars(holder) if isinstance(holder, torch.optim.lr_scheduler.LRScheduler) else holder
        if isinstance(own, dict) and "last_epoch" in own and id(own.get("optimizer")) == id(optimizer):
            for name, values in own.items():
                if name == "base_lrs":
                    own[name] = [group["initial_lr"] for group in optimizer.param_groups]
                elif name in _LISTS and len(values) != len(optimizer.param_groups):
                    own[name] = [values[at] for at in sources[len(values)]]


def carry_pace(state: State, group: Group, param: Tensor) -> None:
    """Give a state from before paces the one that keeps its steps, which had the plain oracle's length."""
    if not state["pace"]:
        beta, constraint = group["momentum"], as_stacked(parse_constraint(group["constraint"]))
        m = whole(state.get("momentum_buffer", param.grad)).to_dense().float().contiguous()[None]
        plain, balanced = constraint.lmo_stack(m).norm(), balanced_lmo(constraint, m).norm()
        step = step_count(state)
        of_noise = share_of_noise(beta) * (1 - beta ** (2 * step)) / (1 - MEMORY**step)
        state["pace"].copy_((plain / balanced).nan_to_num_(1.0))
        state["grad_square"].copy_(m.square().sum() / of_noise)
