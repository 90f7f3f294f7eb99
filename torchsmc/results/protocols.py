"""A `Posterior`, as the files that do its methods' work see it."""

from collections.abc import Mapping, Sequence
from typing import Any, Protocol

from torch import Tensor

from torchsmc.core.model import Model, Theta
from torchsmc.core.protocols import Draws


class Fitted(Draws, Protocol):
    model: Model
    exact: bool
    r_hat: Mapping[str, Tensor] | None
    autocorrelation_time: Mapping[str, Tensor] | None

    @property
    def ess(self) -> float: ...

    @property
    def accesses(self) -> int: ...

    @property
    def mean(self) -> Theta: ...

    @property
    def stddev(self) -> Theta: ...

    @property
    def mcse(self) -> Theta: ...

    @property
    def info(self) -> Mapping[str, Any]: ...

    def quantile(self, q: Sequence[float]) -> Theta: ...
