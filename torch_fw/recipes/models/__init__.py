"""The networks of the recipes."""

from .classifiers import build_model, mlp, paper_cnn

__all__ = ["build_model", "mlp", "paper_cnn"]
