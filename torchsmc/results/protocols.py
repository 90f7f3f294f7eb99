"""A `Posterior`, as the files that do its methods' work see it."""

from typing import Protocol

from torchsmc.core.model import Model
from torchsmc.core.protocols import Draws


class Fitted(Draws, Protocol):
    model: Model
    exact: bool
    _checksum: str | None

    @property
    def ess(self) -> float: ...

    @property
    def joint(self) -> "Fitted": ...

    @property
    def _for_rows(self) -> "Fitted": ...
