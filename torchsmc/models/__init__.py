"""Built-in models."""

from torchsmc.models.glm.binomial import BinomialRegression
from torchsmc.models.glm.gamma import GammaRegression
from torchsmc.models.glm.linear import LinearRegression
from torchsmc.models.glm.logistic import LogisticRegression
from torchsmc.models.glm.multinomial import MultinomialRegression
from torchsmc.models.glm.negative_binomial import NegativeBinomialRegression
from torchsmc.models.glm.ordinal import OrdinalRegression
from torchsmc.models.glm.poisson import PoissonRegression
from torchsmc.models.glm.probit import ProbitRegression
from torchsmc.models.glm.sparse import SparseLogisticRegression
from torchsmc.models.glm.student import StudentRegression
from torchsmc.models.glm.weibull import WeibullRegression
from torchsmc.models.lasso.model import BayesianLasso
from torchsmc.models.lda.model import LDA
from torchsmc.models.markov.model import MarkovMixture
from torchsmc.models.mixtures.gaussian import GaussianMixture
from torchsmc.models.mixtures.latent_class import LatentClassMixture
from torchsmc.models.multilevel.groups import GroupEffects
from torchsmc.models.multilevel.marginal import MarginalRegression
from torchsmc.models.multilevel.model import MultilevelRegression

__all__ = [
    "LDA",
    "BayesianLasso",
    "BinomialRegression",
    "GammaRegression",
    "GaussianMixture",
    "GroupEffects",
    "LatentClassMixture",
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
    "StudentRegression",
    "WeibullRegression",
]
