"""Reads a model: which layer each parameter belongs to, and how it is a matrix.

It goes by the types of modules, by names and by shapes, and never by the weights' values, so a model may be
lazy, sharded or on the meta device.
"""

from ._modules import CONVOLUTIONS, TRANSPOSED, first_uses, is_conv1d, is_layer, read_layer, read_weights
from ._names import label_of, read_parameter, spellings
from ._weight import Weight, shape_of

__all__ = [
    "CONVOLUTIONS",
    "TRANSPOSED",
    "Weight",
    "first_uses",
    "is_conv1d",
    "is_layer",
    "label_of",
    "read_layer",
    "read_parameter",
    "read_weights",
    "shape_of",
    "spellings",
]
