"""Built-in models."""

from torchsmc.models.glm.regressions import (
    LinearRegression,
    LogisticRegression,
    PoissonRegression,
    ProbitRegression,
)
from torchsmc.models.glm.sparse import SparseLogisticRegression
from torchsmc.models.lasso.model import BayesianLasso
from torchsmc.models.lda.model import LDA
from torchsmc.models.markov.model import MarkovMixture
from torchsmc.models.mixtures.gaussian import GaussianMixture
from torchsmc.models.mixtures.latent_class import LatentClassMixture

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
