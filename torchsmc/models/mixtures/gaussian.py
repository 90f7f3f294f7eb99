"""Finite and Dirichlet process mixtures of Gaussians (Smolyakov, Liu and Fisher, section 3.2)."""

from torch.distributions import Gamma

from torchsmc.core.arguments import require_size, whole_number
from torchsmc.data.batch import Batch, refuse
from torchsmc.models.mixtures.components import Numbers
from torchsmc.models.mixtures.conjugate import ConjugateMixture
from torchsmc.models.mixtures.normal import DEFAULT_KAPPA, Normals


class GaussianMixture(ConjugateMixture):
    """p(x) = Σ_k weights[k] N(x; means[k], covariances[k]), for a batch `[rows, dim]`.

    weights ~ Dirichlet(α/K), covariances[k] ~ inverse Wishart(dof, scale), and
    means[k] ~ N(mean, covariances[k] / kappa). By default `mean` and `scale` are set once, from
    the first rows that the model is fitted to, so those may be in any units.

    Args:
        dim: The number of columns.
        num_components: K, or None for the Dirichlet process.
        alpha: A number, or a `Gamma` prior under which it is sampled.
        mean: The default is each column's median.
        scale: A matrix, its diagonal or a number. The default is a share of each column's
            variance: a tenth for two columns, and more for more.
        kappa: How many rows the prior mean is worth.
        dof: The default is `dim + 2`, at which `scale` is the prior mean of a covariance.
        max_components: How many components a draw of the Dirichlet process has room for. The
            filter and the torch chains sample this K. A warning says if it is too few.

    Example:
        >>> import torch
        >>> from torchsmc import GibbsSampler
        >>> from torchsmc.models import GaussianMixture
        >>> noise = torch.randn(60, 2, generator=torch.Generator().manual_seed(0))
        >>> rows = torch.cat([noise[:40], noise[40:] + 10])
        >>> model = GaussianMixture(dim=2)
        >>> posterior = GibbsSampler(model, seed=0, progress=False).fit(rows)
        >>> int(posterior.mean["weights"].gt(0.1).sum())
        2
    """

    def __init__(
        self,
        dim: int,
        num_components: int | None = None,
        *,
        alpha: float | Gamma = 1.0,
        mean: Numbers | None = None,
        scale: Numbers | None = None,
        kappa: float = DEFAULT_KAPPA,
        dof: float | None = None,
        max_components: int = 20,
    ) -> None:
        dim = whole_number("dim", dim, 1)
        require_size((dim + 1) ** 2, "dim")
        normals = Normals(range(dim), True, mean, scale, kappa, dof)
        super().__init__(dim, num_components, max_components, alpha, normals=normals)
        self.dim = dim

    def check(self, batch: Batch) -> None:
        rows = self._rows(batch)
        refuse(~(rows.double().abs() < 1e150), rows, "is not finite, or too large to square")
