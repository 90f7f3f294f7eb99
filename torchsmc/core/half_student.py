"""The prior of an sd that torch lacks."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.distributions import Distribution, StudentT, constraints


class HalfStudentT(Distribution):
    """The size of a draw from Student's t."""

    arg_constraints: dict[str, constraints.Constraint] = {}  # noqa: RUF012
    support = constraints.positive

    def __init__(self, df: Tensor, scale: Tensor) -> None:
        self.df, self.scale = torch.broadcast_tensors(df, scale)
        half, self._width = self.df.double() / 2, self.scale.double() * self.df.double().sqrt()
        self._power, spread = half + 0.5, self._width * (math.sqrt(math.pi) / 2)
        self._log_peak = self._power.lgamma() - half.lgamma() - spread.log()
        super().__init__(self.scale.shape, validate_args=False)

    def __repr__(self) -> str:
        return f"HalfStudentT({self.df}, {self.scale})"

    def expand(self, batch_shape: Sequence[int], _instance: object = None) -> "HalfStudentT":
        return HalfStudentT(self.df, self.scale.expand(batch_shape))

    def log_prob(self, value: Tensor) -> Tensor:
        return self._log_peak - self._power * (value / self._width).square().log1p()

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        signed = StudentT(self.df, torch.zeros_like(self.scale), self.scale)
        return signed.sample(torch.Size(sample_shape)).abs()
