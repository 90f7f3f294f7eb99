"""Built-in models."""

from torchsmc.models.glm.classes import MultinomialRegression, OrdinalRegression
from torchsmc.models.glm.linear import LinearRegression
from torchsmc.models.glm.named import (
    BinomialRegression,
    GammaRegression,
    LogisticRegression,
    NegativeBinomialRegression,
    PoissonRegression,
    ProbitRegression,
    StudentRegression,
    WeibullRegression,
)
from torchsmc.models.glm.sparse import SparseLogisticRegression
from torchsmc.models.lasso.model import BayesianLasso
from torchsmc.models.lda.model import LDA
from torchsmc.models.markov.model import MarkovMixture
from torchsmc.models.mixtures.gaussian import GaussianMixture
from torchsmc.models.mixtures.latent_class import LatentClassMixture
from torchsmc.models.multilevel.groups import GroupEffects
from torchsmc.models.multilevel.marginal import MarginalRegression
from torchsmc.models.multilevel.model import MultilevelRegression
from torchsmc.models.series.garch import Garch
from torchsmc.models.series.hidden_markov import HiddenMarkov
from torchsmc.models.series.linear_gaussian import LinearGaussian
from torchsmc.models.series.volatility import StochasticVolatility

__all__ = [
    "LDA",
    "BayesianLasso",
    "BinomialRegression",
    "GammaRegression",
    "Garch",
    "GaussianMixture",
    "GroupEffects",
    "HiddenMarkov",
    "LatentClassMixture",
    "LinearGaussian",
    "LinearRegression",
    "LogisticRegression",
    "MarginalRegression",
    "MarkovMixture",
    "MultilevelRegression",
    "MultinomialRegression",
    "NegativeBinomialRegression",
    "OrdinalRegression",
    "PoissonRegression",
    "ProbitRegression",
    "SparseLogisticRegression",
    "StochasticVolatility",
    "StudentRegression",
    "WeibullRegression",
]
