"""What a parameter's name and shape say of it, where no known type of layer does."""

import math
import re

from torch import Tensor

from ._weight import Kind, Weight, shape_of

# These match the last meaningful part of a name, such as `qkv` in `blocks.0.attn.qkv.weight`.
_TABLE = re.compile(
    r"(\w+_)?(emb|embed|embeddings?|tokens?|bias_table|biases)(_\w+|\d)?|wte|wpe|shared|pos|positions?|cls"
)
_ENTRYWISE = re.compile(r"(\w+_)?(bias|gamma|beta|gain|scale|alpha|norm|ln|A_log)\d*(_\w+)?")
_QKV = re.compile(r"(\w+_)?(W?qkv|query_key_value)(_\w+)?|c_attn|in_proj_weight")
_PAIR = re.compile(r"(\w+_)?(kv|gate_up)(_proj)?")
_HUGGING_FACE_TRANSPOSED = re.compile(r"c_attn|c_fc")


def label_of(name: str) -> str:
    """Return the last part of a name that says something about the layer."""
    parts = re.sub(r"parametrizations\.|\.original\d*$", "", name).split(".")
    silent = r"weight(_orig|_v)?|base_layer|default|original_module|modules_to_save|_orig_mod|module"
    return next((part for part in reversed(parts) if not re.fullmatch(silent, part)), "")


def spellings(name: str) -> set[str]:
    """torch.compile, activation checkpointing and DDP add to the names of what they wrap."""
    bare = name.replace("_orig_mod.", "").replace("_checkpoint_wrapped_module.", "")
    return {name, bare, bare.removeprefix("module.")}


def fused_parts(label: str, shape: tuple[int, ...], output_dim: int) -> int | tuple[int, ...]:
    """Count the maps that a weight of this name holds side by side."""
    outputs, inputs = shape[output_dim], math.prod(shape) // shape[output_dim]
    if label == "c_attn" and outputs == 2 * inputs:
        return 2  # cross-attention, whose queries have a weight of their own
    if _QKV.fullmatch(label):
        narrow, odd = divmod(outputs - inputs, 2)
        if 0 < narrow < inputs and not odd:
            return inputs, narrow, narrow  # grouped queries share keys and values
        return 1 if outputs % 3 else 3
    return 2 if _PAIR.fullmatch(label) and outputs % 2 == 0 else 1


def read_parameter(name: str, param: Tensor, *, matrix: bool = False) -> Weight:
    """Judge a parameter by its name and shape alone. With `matrix`, take it for no table or gain."""
    shape, label = shape_of(param), label_of(name)
    if len(shape) < 2 or 0 in shape:
        return Weight(name, param, "vector")
    if not matrix and (kind := _no_matrix(label, shape)):
        dim = int(kind == "table" and len(shape) > 2 and shape[0] == 1)  # past a dimension for the batch
        return Weight(name, param, kind, output_dim=dim, input_dim=dim + 1, stacked=bool(dim), guessed=True)
    if len(shape) == 3 and "expert" in name and "conv" not in name:
        return Weight(name, param, "experts", output_dim=1, input_dim=2, stacked=True, guessed=True)
    dim = int(len(shape) == 2 and bool(_HUGGING_FACE_TRANSPOSED.fullmatch(label)) and shape[0] < shape[1])
    gated = label.startswith("weight_hh") and shape[0] % shape[1] == 0
    parts = shape[0] // shape[1] if gated else fused_parts(label, shape, dim)
    return Weight(name, param, "other", output_dim=dim, input_dim=1 - dim, parts=parts, guessed=True)


def _no_matrix(label: str, shape: tuple[int, ...]) -> Kind | None:
    if _TABLE.fullmatch(label) and (len(shape) == 2 or 1 in shape[:2]):
        return "table"
    if _ENTRYWISE.fullmatch(label) or sum(size > 1 for size in shape) < 2:
        return "vector"
    return "table" if len(shape) == 3 and shape[0] == 1 else None
