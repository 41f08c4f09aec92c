"""Block-coordinate Frank-Wolfe."""

import copy

from torch import Tensor

from ..constraints import Product
from ._method import Method, Oracle
from ._objective import Objective
from ._result import Status, Stop
from ._steps import StepRule


class BlockCoordinate(Method):
    """An iteration visits the blocks of a `Product` in turn, each with its own oracle and step size."""

    def __init__(self, objective: Objective, x: Tensor, oracle: Oracle, rule: StepRule) -> None:
        if not isinstance(oracle.constraint, Product):
            raise ValueError(f"method='block_coordinate' needs a Product, got {oracle.constraint!r}")
        super().__init__(objective, x, oracle, rule)
        self._rules = [copy.deepcopy(rule) for _ in oracle.constraint.sets]

    def advance(self, tol: float) -> None:
        product, stalls = self.oracle.constraint, []
        assert isinstance(product, Product)
        for block, (constraint, rule) in enumerate(zip(product.sets, self._rules, strict=True)):
            self.oracle.counts.nlmo += 1
            vertex = self.point.x.clone()
            product.split(vertex)[block].copy_(constraint.lmo(product.split(self.point.gradient)[block]))
            self.oracle.envelope.include(vertex)
            try:
                self.search(self.objective.line(self.point, vertex - self.point.x, None, None), 1.0, rule)
            except Stop as stop:
                stalls.append(stop)  # one block may be at its best while others are not
                if stop.status != Status.STALLED or len(stalls) == len(self._rules):
                    raise
