"""The order of a frame's columns. A matrix has no names, so all frames must follow the first."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from torchsmc.data import frames
from torchsmc.runtime.records import like

#: The names of the columns of each frame with which a fit of one model began.
Orders = list[list[str]]
#: Where a frame lies among a batch's tuples and dicts.
_Place = tuple[object, ...]
# A longer list holds rows or batches, and not the parts of one batch.
_MOST_PARTS = 100


@dataclass
class ColumnOrder:
    """Follows one pass over the data. Only the rows that begin a fit add to `fitted`."""

    fitted: Orders
    begins_fit: bool = False
    _chosen: dict[tuple[_Place, frozenset[str]], list[str]] = field(default_factory=dict)

    def applied(self, raw: Any, place: _Place = ()) -> Any:
        """A batch as a user gave it, with its frames' columns in the order that the model knows."""
        if frames.is_frame(raw):
            return self._of_frame(raw, place)
        if isinstance(raw, Mapping) and any(map(frames.is_frame, raw.values())):
            return {key: self.applied(part, (*place, key)) for key, part in raw.items()}
        if isinstance(raw, tuple | list) and len(raw) <= _MOST_PARTS:
            parts = [self.applied(part, (*place, i)) for i, part in enumerate(raw)]
            if any(new is not old for new, old in zip(parts, raw, strict=True)):
                return parts if isinstance(raw, list) else like(raw, parts)
        return raw

    def _of_frame(self, frame: Any, place: _Place) -> object:
        names = frames.column_names(frame)
        key = place, frozenset(names)
        if key not in self._chosen:
            self._chosen[key] = self._choose(names)
        if not frames.is_reordering(names, order := self._chosen[key]):
            return frame
        if isinstance(frame, np.ndarray):
            return frame[order]
        places = list(map({name: i for i, name in enumerate(names)}.get, order))
        if hasattr(type(frame), "iloc"):
            return frame.iloc[:, places]
        return frame.select(places) if hasattr(type(frame), "column_names") else frame[:, places]

    def _choose(self, names: list[str]) -> list[str]:
        if names in self.fitted:
            return names
        if self.begins_fit:
            self.fitted.append(names)
            return names
        # If fits of one model began in several orders, which of them asks is unknown.
        known = [order for order in self.fitted if frames.is_reordering(names, order)]
        return known[0] if len(known) == 1 else names
