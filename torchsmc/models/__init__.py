"""Built-in models."""

from torchsmc.models.regression import (
    LinearRegression,
    LogisticRegression,
    PoissonRegression,
    ProbitRegression,
)

__all__ = [
    "LinearRegression",
    "LogisticRegression",
    "PoissonRegression",
    "ProbitRegression",
]
