"""Outcomes that are 0 or 1."""

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from torchsmc.families.base import (
    Binary,
    Family,
    signs,
)
from torchsmc.families.parameters import (
    CLOGLOG,
    LOGIT,
    PROBIT,
    Parameter,
)


class Logistic(Binary):
    parameters = (Parameter("p", LOGIT),)
    model = "LogisticRegression"
    is_log_concave = True
    dtype = torch.float32  # so that NumPy's float64 rows take the faster kernel too
    other_links = ("probit", "cloglog")

    @classmethod
    def relinked(cls, link: str) -> type[Family]:
        return Probit if link == "probit" else Cloglog

    def log_density(self, eta: Tensor, y: Tensor, *_: Tensor) -> Tensor:
        return logsigmoid(eta * signs(y))


class Probit(Binary):
    parameters = (Parameter("p", PROBIT),)
    model = "ProbitRegression"
    is_log_concave = True
    dtype = None

    def log_density(self, eta: Tensor, y: Tensor, *_: Tensor) -> Tensor:
        return torch.special.log_ndtr(eta * signs(y))


class Cloglog(Binary):
    parameters = (Parameter("p", CLOGLOG),)
    is_log_concave = True

    @property
    def label(self) -> str:
        return "cloglog"

    def log_density(self, eta: Tensor, y: Tensor, *_: Tensor) -> Tensor:
        return torch.where(y > 0, *self.log_chances(eta))
