"""Finding nodes or elements by the numbers that a file gives them."""

import numpy as np

from wgcli.errors import MeshError
from wgcli.formats.parsing.scanning import damaged
from wgcli.numerics.arrays import Ints


class Numbering:
    """The numbers may be sparse and in any order. `noun` is what they number."""

    def __init__(self, numbers: Ints, noun: str) -> None:
        self.noun = noun
        self.order = np.argsort(numbers, kind="stable")
        self.numbers = numbers[self.order]
        steps = np.diff(self.numbers)
        if not steps.all():
            raise damaged(f"{noun} {self.numbers[steps.argmin()]} is defined twice")
        self.consecutive = bool((steps == 1).all())

    def find(self, wanted: Ints) -> Ints:
        """Where each stands in the file, or -1."""
        if len(self.numbers) == 0:
            return np.full(wanted.shape, -1)
        first = self.numbers[0]
        ranks = wanted - first if self.consecutive else np.searchsorted(self.numbers, wanted)
        found = self.numbers.take(ranks, mode="clip") == wanted
        return np.where(found, self.order.take(ranks, mode="clip"), -1)

    def of_cells(self, table: Ints, labels: Ints) -> Ints:
        """The same for the rows of the cells with these labels, where each must be found."""
        found = self.find(table)
        if (found < 0).any():
            row, column = np.argwhere(found < 0)[0]
            raise MeshError(
                f"cell {labels[row]} (as the file numbers it) lists {self.noun} "
                f"{table[row, column]}, which is out of range: the file does not define it. "
                "Export the mesh again."
            )
        return found
