"""What rules remember. It is not kept in `optimizer.state`, which other code resets and casts."""

from collections import defaultdict

import torch
from torch import Tensor

from ...constraints.numerics import working_dtype
from .._ranks.layout import is_distributed
from .._step.settings import State
from .._step.state import has_center
from .bindings import Binding

PREFIX, _BITS = "fw_", "_bits"


class Memory:
    """A distributed checkpoint must hold every entry that a fresh optimizer saves, in the same shape.

    So a rule's checksum is the fraction of its count, and new kinds of entry appear only once it has `begun`.
    """

    def __init__(self) -> None:
        self.state: dict[Tensor, State] = defaultdict(dict)
        self.begun = False
        self._centers: dict[Tensor, tuple[Tensor, int, Tensor]] = {}  # the optimizer's, its version, and ours

    def entries(self, binding: Binding) -> State:
        own, param = dict(self.state.get(binding.param, {})), binding.param
        if is_distributed(param):
            own.pop("shown", None)  # it describes this rank's shard
        if "step" in own:
            own["step"] = own["step"].double() + binding.checksum
        if binding.scale is not None:
            own["scale"] = torch.tensor(binding.scale, dtype=torch.float64, device="cpu")
        # Without our hooks, loading casts every entry to the parameter's dtype. These copies survive that.
        for name, value in list(own.items()):
            if self.begun and value.itemsize > param.itemsize and not is_distributed(value):
                own[name + _BITS] = (
                    value[..., None].clone(memory_format=torch.contiguous_format).view(param.dtype)
                )
        return {PREFIX + name: value for name, value in own.items()}

    def adopt(self, binding: Binding, entries: State, trained: bool = True) -> None:
        """Replace what a rule remembers. With no entries, a parameter that has `trained` has a new rule."""
        own = {name: value.clone() for name, value in entries.items() if not name.endswith(_BITS)}
        for name, value in list(own.items()):
            bits = entries.get(name + _BITS)
            if bits is not None and value.itemsize <= bits.itemsize:
                wide = torch.float64 if bits.shape[-1] * bits.itemsize == 8 else torch.float32
                own[name] = bits.clone().view(wide)[..., 0]
        if (scale := own.pop("scale", None)) is not None and binding.scale is not None:
            binding.rescale(float(scale))
        if own.pop("shown_size", 0) < 0:  # version 0.2 marked weights that had been replaced so
            own["to_hidden"].zero_()
        if "step" in own or (trained and not binding.native):
            count, checksum = divmod(float(own.get("step", 0)), 1)
            if count and checksum not in (
                0,
                binding.checksum,
            ):  # a new rule starts anew, about the same centre
                count, own = 0, {name: own[name] for name in ("center", "to_hidden", "shown") if name in own}
                own["settled"] = torch.ones((), device="cpu")
            own["step"] = torch.tensor(count, dtype=torch.float32, device="cpu")
            self.begun |= count > 0
        self.state[binding.param] = own
        self._centers.pop(binding.param, None)

    def forget(self, binding: Binding) -> None:
        for each in binding.peers or [binding]:
            self.state.pop(each.param, None)
        self._centers.pop(binding.param, None)

    def keep_center(self, param: Tensor, states: dict[Tensor, State]) -> None:
        """Our optimizers hold a rule's centre in their state. Copy it, or put it back if it has changed."""
        if param in self._centers:
            (theirs, version, kept), state = self._centers[param], states[param]
            if state.get("center") is theirs and theirs._version == version:
                return
            state["center"] = kept.to(param.device, working_dtype(param.dtype), copy=True)
            state["settled"] = torch.ones((), device="cpu")
        elif has_center(state := states.get(param, {})):
            kept = state["center"].clone()
        else:
            return
        self._centers[param] = state["center"], state["center"]._version, kept
