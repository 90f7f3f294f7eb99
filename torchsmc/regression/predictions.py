"""Posterior means for the rows of a table, a chunk at a time."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from torchsmc.regression.design import Design
from torchsmc.regression.notes import warn
from torchsmc.results.posterior import Posterior
from torchsmc.tables.files import open_table
from torchsmc.tables.levels import NEW
from torchsmc.tables.options import Reading

# Cells of the design matrix that a prediction holds at once: 32 MB. Not sensitive.
_EXPANDED_CELLS = 2**22


@dataclass
class Predictions:
    """Iterate once, for the means and the cells of the `keep` columns."""

    design: Design
    posterior: Posterior
    data: Any
    reading: Reading
    keep: Sequence[str]
    progress: bool
    #: By grouping, the rows so far whose level the fit never saw.
    new_levels: Counter[str] = field(default_factory=Counter)
    _unidentified: int = 0

    def __iter__(self) -> Iterator[tuple[np.ndarray, list[list[str | None]]]]:
        design, step = self.design, max(1, _EXPANDED_CELLS // self.design.num_features)
        columns, reading = design.columns(with_target=False), design.extend(self.reading)
        with open_table(self.data, columns, reading) as table:
            options = {"texts": self.keep, "in_place": True, "progress": self.progress}
            reader = design.reader(table, False, **options)
            for chunk, values in reader:
                means, usable = self.blank(len(chunk.usable)), np.flatnonzero(chunk.usable)
                for start in range(0, len(usable), step):
                    rows = usable[start : start + step]
                    means[rows] = self._means(design.encode(values[:, rows].T, with_target=False))
                yield means, chunk.texts
        notes = reader.notes("made no prediction for")
        for note in notes + design.unidentified_notes(self._unidentified):
            warn(note)

    def blank(self, num_rows: int) -> np.ndarray:
        classes = self.design.classes
        return np.full((num_rows, len(classes)) if classes else num_rows, np.nan)

    def _means(self, stored: np.ndarray) -> np.ndarray:
        design, (centre, scale) = self.design, self.design.target_units
        self._unidentified += design.count_unidentified(stored[:, "offset" in design.roles :])
        if design.groupings:
            pairs = zip(design.groupings, design.groupings.decode(stored), strict=True)
            self.new_levels += Counter({g.name: int((codes == NEW).sum()) for g, codes in pairs})
        return centre + scale * self.posterior.predict(design.batch(stored, False)).cpu().numpy()
