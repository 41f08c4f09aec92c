"""Quicker ways to the result of `update`: kernels for boxes, and batches of tensors for every set.

`paths.py` decides which way each parameter takes. `constrain` runs on the batches too.
"""
