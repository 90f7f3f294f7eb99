"""Built-in models."""

from torchsmc.models.gaussian_mixture import GaussianMixture
from torchsmc.models.lasso import BayesianLasso
from torchsmc.models.latent_class import LatentClassMixture
from torchsmc.models.lda import LDA
from torchsmc.models.markov import MarkovMixture
from torchsmc.models.regression import (
    LinearRegression,
    LogisticRegression,
    PoissonRegression,
    ProbitRegression,
)
from torchsmc.models.sparse import SparseLogisticRegression

__all__ = [
    "LDA",
    "BayesianLasso",
    "GaussianMixture",
    "LatentClassMixture",
    "LinearRegression",
    "LogisticRegression",
    "MarkovMixture",
    "PoissonRegression",
    "ProbitRegression",
    "SparseLogisticRegression",
]
