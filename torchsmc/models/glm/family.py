"""A family of regression: a row's log density, and its derivatives in the linear predictor η."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchsmc.data.batch import refuse


@dataclass(frozen=True)
class Family(ABC):
    """From this come the compiled kernel, the fold and the torch code for other devices.

    The density and its derivatives are run on tensors and on `kernels.lanes.Lanes`, so they keep
    to what that can follow. `extras` are the family's own parameters, one number to an argument.
    A response with several columns comes as a sequence of them.
    """

    #: The names of the parameters beyond the coefficients.
    parameters: ClassVar[tuple[str, ...]] = ()
    response_columns: ClassVar[int] = 1
    #: Whether the log density is concave in η, so that Newton's method finds the only mode.
    is_log_concave: ClassVar[bool] = True
    #: The precision that the formulas need. None follows the rows.
    dtype: ClassVar[torch.dtype | None] = torch.float64

    @abstractmethod
    def log_density(self, eta: Tensor, y: Tensor, *extras: Any) -> Tensor:
        """Less `log_constant`."""

    def log_constant(self, y: Tensor) -> Tensor | float:
        """The terms that hold no parameter, which a kernel need not repeat for each particle."""
        return 0.0

    @abstractmethod
    def slope(self, eta: Tensor, y: Tensor, *extras: Any) -> Tensor: ...

    @abstractmethod
    def curvature(self, eta: Tensor, y: Tensor, *extras: Any) -> Tensor: ...

    @abstractmethod
    def mean(self, eta: Tensor, *extras: Any) -> Tensor: ...

    def check(self, y: Tensor) -> None:  # noqa: B027
        """Refuse finite values that the family cannot produce."""


def check_binary(y: Tensor) -> None:
    if y.dtype != torch.bool and ((y != 0) & (y != 1)).any():
        negative = -1 if (y < 0).sum() > (y == 0).sum() else 0
        bad = (y != 1) & (y != negative)
        refuse(bad, y, "is not a valid label: labels are all 0/1, all -1/+1, or bool")


def check_counts(y: Tensor) -> None:
    counts = y if y.is_floating_point() else y.double()
    refuse((counts < 0) | (counts != counts.floor()), y, "is not a count")


def signs(y: Tensor) -> Tensor:
    """+1 for a success and -1 for a failure, whether failures are 0 or -1."""
    return 2 * y.clamp_min(0) - 1
