"""A point as a convex combination of atoms, kept up to date as a method moves."""

import numpy as np
import torch
from torch import Tensor

from ._atoms import Atom
from ._result import ActiveSet


class _Pool:
    """Atoms of one form, with their parts stacked so that one product scores them all."""

    def __init__(self, first: Atom) -> None:
        self.atoms: list[Atom] = []
        self.stacks = [part.new_empty(1, *part.shape) for part in first.data]
        self.places = np.zeros(1, dtype=np.int64)  # where each row's atom stands in the combination
        self._views: list[Tensor] = []

    def filled(self) -> list[Tensor]:
        """Return the rows that are in use. Slicing costs as much as scoring, so the views are kept."""
        if not self._views or self._views[0].shape[0] != len(self.atoms):
            self._views = [stack[: len(self.atoms)] for stack in self.stacks]
        return self._views

    def append(self, atom: Atom, place: int) -> int:
        row = len(self.atoms)
        if row == len(self.places):
            self.stacks = [torch.cat([stack, stack]) for stack in self.stacks]
            self.places, self._views = np.tile(self.places, 2), []
        for stack, part in zip(self.stacks, atom.data, strict=True):
            stack[row] = part
        self.places[row] = place
        self.atoms.append(atom)
        return row


class Combination:
    """Positive weights that add up to 1, one for each atom."""

    def __init__(self, x: Tensor) -> None:
        self._size = x.numel()
        self._rebuild([Atom.of(x, x.shape)], np.ones(1))

    def _rebuild(self, atoms: list[Atom], weights: np.ndarray) -> None:
        self.atoms: list[Atom] = []
        self.weights = np.zeros(0)
        self._places: dict[bytes, int] = {}
        self._rows: dict[bytes, tuple[_Pool, int]] = {}
        self._pools: dict[tuple[object, ...], _Pool] = {}
        for atom, weight in zip(atoms, weights, strict=True):
            place = self.place(atom)
            self.weights[place] += weight

    def place(self, atom: Atom) -> int:
        """Return where the atom stands, adding it with no weight if it is new."""
        if atom.key not in self._places:
            form = (type(atom), *(part.shape for part in atom.data))
            pool = self._pools.get(form) or self._pools.setdefault(form, _Pool(atom))
            self._rows[atom.key] = pool, pool.append(atom, len(self.atoms))
            self._places[atom.key] = len(self.atoms)
            self.atoms.append(atom)
            self.weights = np.concatenate((self.weights, (0.0,)))
        return self._places[atom.key]

    def weight(self, atom: Atom) -> float:
        return float(self.weights[self._places[atom.key]])

    def scores(self, gradient: Tensor) -> np.ndarray:
        """Return ⟨gradient, atom⟩ for each atom."""
        scores = np.empty(len(self.atoms))
        for pool in self._pools.values():
            if count := len(pool.atoms):
                scores[pool.places[:count]] = pool.atoms[0].scores(pool.filled(), gradient).numpy(force=True)
        return scores

    def mix(self, weights: np.ndarray) -> Tensor:
        """Return the sum of the atoms, each times its entry of `weights`."""
        x = self.atoms[0].zeros()
        for pool in self._pools.values():
            if count := len(pool.atoms):
                pool.atoms[0].add_all(pool.filled(), x, torch.from_numpy(weights[pool.places[:count]]).to(x))
        return x

    def shift(self, toward: Atom | None, away: Atom | None, step: float, drop: bool) -> None:
        """Follow x += step·(toward − away), where None stands for x. With `drop`, `away` has none left."""
        if toward is None or away is None:
            self.weights *= 1 + step if toward is None else 1 - step
        if away is not None:
            self.weights[self._places[away.key]] = 0.0 if drop else self.weight(away) - step
        if toward is not None:
            place = self.place(toward)
            self.weights[place] += step
        self.tidy()

    def tidy(self) -> None:
        """Drop atoms without weight, and bound the memory."""
        for place in (self.weights <= 0).nonzero()[0][::-1].tolist():
            self._remove(place)
        # A round set never repeats an atom. Any average of members is a member, so the lighter half merge.
        if (count := len(self.atoms)) <= 64:
            return
        numbers = sum(part.numel() for part in self.atoms[-1].data)
        if count > min(4 * self._size, max(2**22, 4 * self._size) // numbers):
            light, heavy = np.array_split(np.argsort(self.weights), 2)
            total = self.weights[light].sum()
            merged = ActiveSet(tuple(self.atoms[i] for i in light), self.weights[light] / total).point()
            atoms = [Atom.of(merged, merged.shape), *(self.atoms[i] for i in heavy)]
            self._rebuild(atoms, np.append(total, self.weights[heavy]))

    def _remove(self, place: int) -> None:
        """Remove an atom by moving the last one into its place, here and in its pool."""
        atom = self.atoms[place]
        self.atoms[place], self.weights[place] = self.atoms[-1], self.weights[-1]
        self._places[self.atoms[place].key] = place
        pool, row = self._rows[self.atoms[place].key]
        pool.places[row] = place
        self.atoms.pop()
        self.weights = self.weights[:-1]

        pool, row = self._rows[atom.key]
        last = len(pool.atoms) - 1
        pool.atoms[row], pool.places[row] = pool.atoms[last], pool.places[last]
        for stack in pool.stacks:
            stack[row] = stack[last]
        self._rows[pool.atoms.pop().key] = pool, row
        del self._rows[atom.key], self._places[atom.key]

    def frozen(self) -> ActiveSet:
        return ActiveSet(tuple(self.atoms), self.weights / self.weights.sum())
