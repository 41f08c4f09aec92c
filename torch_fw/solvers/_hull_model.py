"""A convex quadratic model of the objective, as a function of the atoms' weights."""

from collections.abc import Callable, Sequence

import numpy as np

from ._atoms import Atom

_RIDGE = 1e-12  # atoms may be affinely dependent


class HullModel:
    """Holds ⟨a − x, H(b − x)⟩ for atoms a and b, and a Hessian H that is measured once and then updated."""

    def __init__(self) -> None:
        self._places: dict[bytes, int] = {}
        self._gram = np.zeros((0, 0))

    def _select(self, atoms: Sequence[Atom]) -> np.ndarray:
        keys = [atom.key for atom in atoms]
        if keys != list(self._places):
            places = [self._places[key] for key in keys]
            self._gram = self._gram.take(places, 0).take(places, 1)
            self._places = {key: place for place, key in enumerate(keys)}
        return self._gram

    def _knows(self, atoms: Sequence[Atom]) -> bool:
        return self._places.keys() >= {atom.key for atom in atoms}

    def cover(
        self, atoms: Sequence[Atom], weights: np.ndarray, measure: Callable[[Atom], np.ndarray]
    ) -> None:
        """Make the model that of these atoms. `measure(a)` returns ⟨b, H(a − x)⟩ for each of them, b."""
        if self._knows(atoms):
            return
        # The old entries can be moved to the present x only if it is made of the old atoms.
        count, gram = len(atoms), np.zeros((len(atoms), len(atoms)))
        kept = count - 1 if weights[-1] == 0 and self._knows(atoms[:-1]) else 0
        if kept:
            old = self._select(atoms[:-1])
            mean = old @ weights[:-1]
            gram[:-1, :-1] = old - mean - (mean - mean @ weights[:-1])[:, None]
        for place in range(kept, count):
            row = measure(atoms[place])
            if np.isfinite(row).all():
                gram[place] = gram[:, place] = row - row @ weights
        self._gram = _convex(gram)
        self._places = {atom.key: place for place, atom in enumerate(atoms)}

    def forget(self) -> None:
        self._places = {}

    def learn(self, change: np.ndarray, rise: np.ndarray) -> None:
        """Update the model by BFGS, after a `change` of the weights that raised the scores by `rise`."""
        expected, rise = self._gram @ change, rise - rise.mean()
        modelled, found = change @ expected, change @ rise
        if found > 0 and modelled > 0:
            self._gram += np.outer(rise, rise / found) - np.outer(expected, expected / modelled)

    def step(self, atoms: Sequence[Atom], weights: np.ndarray, scores: np.ndarray) -> np.ndarray:
        """Return the change of weights to the model's minimum, less atoms that run out (Wolfe, 1976)."""
        from scipy.linalg.lapack import dposv

        gram, target = self._select(atoms), weights.copy()
        change = np.zeros(len(atoms))
        while len(free := target.nonzero()[0]) > 1:
            # The heaviest atom gives up what the others gain.
            donor = target.argmax()
            free = free[free != donor]
            rows = gram.take(free, 0) - gram[donor]
            hessian = rows.take(free, 1) - rows[:, donor, None]
            slopes = scores[free] - scores[donor] + rows @ change
            diagonal = hessian.ravel()[:: len(free) + 1]
            diagonal += _RIDGE * (diagonal.max() + np.abs(slopes).max())
            _, gains, failed = dposv(hessian, -slopes)
            if failed or not np.isfinite(gains).all():
                break
            move = np.zeros(len(atoms))
            move[free], move[donor] = gains, -gains.sum()
            room = np.divide(target, -move, out=np.ones(len(atoms)), where=target + move < 0)
            empty = room.argmin()
            change += room[empty] * move
            if room[empty] == 1:
                break
            change[empty] = -weights[empty]
            target = np.maximum(weights + change, 0)
        return change


def _convex(gram: np.ndarray) -> np.ndarray:
    """Return the matrix with its negative curvature turned over, if it has more than rounding explains."""
    from scipy.linalg.lapack import dpotrf

    if not dpotrf(gram + _RIDGE / 10 * gram.diagonal().max() * np.eye(len(gram)))[1]:
        return gram
    values, vectors = np.linalg.eigh(gram)
    return (vectors * np.abs(values)) @ vectors.T
