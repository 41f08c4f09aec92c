"""The networks of the recipes."""

from .building import build_model
from .classifiers import mlp, paper_cnn
from .gpt import GPT

__all__ = ["GPT", "build_model", "mlp", "paper_cnn"]
