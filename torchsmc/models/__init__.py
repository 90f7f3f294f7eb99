"""Built-in models."""

from torchsmc.models.markov import MarkovMixture
from torchsmc.models.regression import (
    LinearRegression,
    LogisticRegression,
    PoissonRegression,
    ProbitRegression,
)
from torchsmc.models.sparse import SparseLogisticRegression

__all__ = [
    "LinearRegression",
    "LogisticRegression",
    "MarkovMixture",
    "PoissonRegression",
    "ProbitRegression",
    "SparseLogisticRegression",
]
