"""`constrain`: sets around an optimizer that the user keeps, in three layers.

Attaching (`attachment`, `guard`, `optimizers`) knows optimizers and wrappers, and nothing of sets.
Keeping a rule (`keeper`, with `clamps`, `projector` and `approach`) knows nothing of wrappers.
Storing (`storing`, `migration`) puts what the rules remember into the state dict.
"""

from typing import Any

from torch import Tensor

from .._rules import Rule, Rules
from .attachment import Attachment, attached
from .bindings import Binding, Deadline, bind
from .optimizers import Reader, readers_of, refuse_if_unfit
from .targets import targets_of


class Handle:
    """What `constrain` returns. The rules hold whether or not it is kept."""

    _zeros: Any = ()  # the ZeroRedundancyOptimizers, whose ranks each keep some of the rules

    def __init__(self, served: list[tuple[Reader, list[Binding]]]) -> None:
        self._bindings = [(reader.optimizer, bindings) for reader, bindings in served]
        self._zeros = [reader.zero for reader, _ in served if reader.zero]

    @property
    def in_force(self) -> bool:
        """Whether all the rules of that call have reached step `within`."""
        for optimizer, _ in self._bindings:
            optimizer._fw_rules.refresh(optimizer)
        return all(binding.in_force for _, bindings in self._bindings for binding in bindings)

    def finish(self) -> None:
        """Give the weights their rules now, as step `within` would, and keep them from then on.

        Call it on every rank, and before you save a model whose run has stopped early.
        """
        for optimizer, bindings in self._bindings:
            optimizer._fw_rules.refresh(optimizer).finish(optimizer, bindings)
        for zero in self._zeros:
            zero._sync_params()

    def remove(self) -> None:
        """Take the rules of that call off the optimizer. The weights stay as they are."""
        for optimizer, bindings in self._bindings:
            optimizer._fw_rules.remove(optimizer, set(bindings))
        self._bindings = []


def constrain(optimizer: Any, model: Any, rules: Rules, *, within: int = 0) -> Handle:
    """Make the named weights obey their rules after every step of an optimizer.

    The optimizer stays the same object, and the model keeps its parameters. Unless a projection alone is
    right, the optimizer is given each gradient less the part that pushes out of the set: Adam followed by a
    projection would stop far from the optimum. `.grad` reads the same after a step as before it.

    Args:
        optimizer: Any optimizer that takes one gradient a step. A list of them, a container, or a wrapper
            such as Lookahead or SAM will do. On one of ours, a rule's set replaces the parameter's own.
        model: The module whose names the rules go by. A tensor, or a mapping of names to tensors, will do.
        rules: As for `parameter_groups`. Of a group's options, a rule may have `centered`, `joint` and
            `infeasible`.
        within: The weights get there gradually, and obey their rules after this step and every later one.
            For `Sparse`, `LowRank`, `Quantized` and `Integers`, give about four fifths of the run.

    Raises:
        ValueError: A rule does not fit, or the optimizer cannot be served. Nothing has changed.

    Examples:
        >>> model = torch.nn.Linear(8, 2)
        >>> optimizer = torch.optim.AdamW(model.parameters())
        >>> handle = fw.constrain(optimizer, model, {"weight": fw.Sparse("2:4")}, within=10)
        >>> for _ in range(10):
        ...     model(torch.randn(8)).sum().backward()
        ...     optimizer.step()
        >>> int(model.weight.count_nonzero())
        8
    """
    readers, deadline = readers_of(optimizer), Deadline(within)
    for wrapper in (wrapper for reader in readers for wrapper in reader.wrappers):
        refuse_if_unfit(wrapper, wraps=True)
    found: dict[int, list[Binding]] = {id(reader): [] for reader in readers}
    attachments = filter(None, (attached(reader.optimizer) for reader in readers))
    taken = {id(binding.param): binding for each in attachments for binding in each.keeper.bindings}
    spared: dict[Tensor, str] = {}
    for targets in targets_of(model, rules, spared):
        ids = [id(param) for target in targets for _, param in target.members]
        holders = [at for at, each in enumerate(readers) if any(key in each.group_of for key in ids)]
        for rule, members in targets:
            places = []
            for name, param in members:
                own = [at for at in holders if id(param) in readers[at].group_of]
                if rule.constraint is None and not own:
                    continue
                # A frozen weight cannot move. Its rule waits until an optimizer is given it.
                if len(own) > 1 or not (own or (holders and not param.requires_grad)):
                    raise ValueError(_not_held_once(rule, name, [readers[at] for at in own], readers))
                if id(param) in taken:
                    raise ValueError(_second_rule(name, taken[id(param)].constraint, rule.constraint))
                places += [(name, param, readers[at]) for at in own or holders]
            for reader, binding in bind(rule, places, deadline):
                found[id(reader)].append(binding)
    served = [(reader, found[id(reader)]) for reader in readers if found[id(reader)]]
    for reader, _ in served:
        refuse_if_unfit(reader.optimizer)
    for reader, bindings in served:
        attachment = attached(reader.optimizer) or Attachment([])
        attachment.add(reader.optimizer, bindings, reader.wrappers)
        attachment.spared |= spared
    return Handle(served)


def _not_held_once(rule: Rule, name: str, holders: list[Reader], readers: list[Reader]) -> str:
    kinds = [type(reader.optimizer).__name__ for reader in holders or readers]
    subject = f"rule {rule.match!r} names {name}, which"
    if holders:
        return f"{subject} both {' and '.join(kinds)} hold: give it to one"
    return f"{subject} {' or '.join(kinds)} does not hold: narrow the rule, or pass a list of all optimizers"


def _second_rule(name: str, first: Any, second: Any) -> str:
    try:
        advice = f"remove() that one, and give {first & second!r}"
    except (TypeError, ValueError):  # the first rule may be None
        advice = f"it cannot be joined with {second!r}, so to replace it, remove() that one first"
    return f"parameter {name} has the rule {first!r} already: {advice}"
