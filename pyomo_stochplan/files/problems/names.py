"""The names of a problem's items or sources, to which the rows of its other tables refer."""

from __future__ import annotations

from typing import NoReturn

import numpy as np

from pyomo_stochplan._checks import Array
from pyomo_stochplan.files.cells.sheet import Cell, Sheet
from pyomo_stochplan.files.detect.vocabulary import loosely
from pyomo_stochplan.files.wording import nearest


class Names:
    """The names of the items or of the sources, and where they stand."""

    def __init__(self, cells: Sheet, kind: str) -> None:
        self.cells, self.kind = cells, kind
        cells.refuse(cells.codes == 0, f"is blank, but must name the {kind}")
        texts = cells.texts()
        self.names = list(dict.fromkeys(texts))
        self._places = {name: place for place, name in enumerate(self.names)}
        self.of_rows = np.array([self._places[text] for text in texts], dtype=int)
        self._loosely: dict[str, int] = {}
        for name, place in self._places.items():
            self._loosely[loosely(name)] = -1 if loosely(name) in self._loosely else place

    def place(self, name: Cell) -> int:
        """The place of a name, whatever its letter case and spaces if that leaves no doubt; -1 if it is unknown."""
        return self._places.get(str(name), self._loosely.get(loosely(name), -1))

    def places(self, cells: Sheet) -> Array:
        """The place of each name in a row or a column. An unknown one is refused."""
        places = cells.map(self.place, int).ravel()
        cells.refuse(cells.codes == 0, f"is blank, but must name the {self.kind}")
        if (places < 0).any():
            hint = nearest(cells.texts()[(places < 0).argmax()], self.names)
            cells.refuse(places < 0, f"is not in the table of {self.kind}s{hint}")
        return places

    def refuse(self, place: int, reason: object) -> NoReturn:
        """Raise an error about the first row of a name."""
        self.cells.refuse_cell(int((self.of_rows == place).argmax()), 0, reason)
