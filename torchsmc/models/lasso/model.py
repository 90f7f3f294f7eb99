"""The Bayesian lasso of Park and Casella (2008), linear and probit."""

import math
from collections.abc import Mapping, Sequence

import torch
from torch import Generator, Tensor
from torch import distributions as dist
from torch.nn.functional import pad

from torchsmc.core.abilities import abilities_of
from torchsmc.core.arguments import one_of, positive_number, require_size, whole_number
from torchsmc.core.by_form import HasForm
from torchsmc.core.latent import LatentModel
from torchsmc.core.model import Settings, Theta, count_particles
from torchsmc.core.protocols import (
    Chain,
    CompiledChain,
    FusedStatistics,
    PredictiveQuantiles,
    QuantileFinder,
    Statistics,
)
from torchsmc.data.batch import Batch, merge, split
from torchsmc.errors import ArgumentError, DataError
from torchsmc.families.base import signs
from torchsmc.forms.sums import FormRows
from torchsmc.kernels import lasso as kernels
from torchsmc.kernels.compiler import compiled_for
from torchsmc.models.glm import predictors
from torchsmc.models.glm.base import GeneralizedLinearModel
from torchsmc.models.glm.linear import LinearRegression
from torchsmc.models.glm.named import ProbitRegression
from torchsmc.models.lasso.chain import LassoChain
from torchsmc.runtime import rng
from torchsmc.runtime.memory import require_memory

_LINKS = {"probit": ProbitRegression, "identity": LinearRegression}
# Weak priors for standardised columns, as in the plain regressions. A judgement.
_INTERCEPT_SCALES = {"probit": 2.5, "identity": 10.0}
_SIGMA_SCALE = 25.0
# Φ(-30) is 1e-198, which leaves room to multiply it by a uniform.
_FAR_TAIL = 30.0


class BayesianLasso(HasForm, FusedStatistics, CompiledChain, PredictiveQuantiles, LatentModel):
    """Regression with beta_j ~ Laplace(0, sigma / lam). Batches are `(x, y)`.

    "identity": y ~ N(x·beta + intercept, sigma), with sigma ~ HalfCauchy(25) and intercept ~
    Cauchy(0, 10 sigma). "probit": P(y = 1) = Φ(x·beta + intercept), with intercept ~ N(0, 2.5);
    sigma is not identified there, so it is 1. One penalty covers all columns: standardise them.
    The Gibbs sampler is that of Park and Casella (2008).

    Args:
        num_features: The columns of x.
        link: "probit" for y of 0 and 1, or "identity" for a real y.
        intercept: Whether there is one. It is never penalised.
        lam: A fixed penalty λ. By default it is a parameter, with λ² ~ Gamma(*lam_prior).
        lam_prior: That prior's shape and rate.

    Example:
        >>> import torch
        >>> from torchsmc import GibbsSampler
        >>> from torchsmc.models import BayesianLasso
        >>> x, noise = torch.randn(100, 3, generator=torch.Generator().manual_seed(0)).split(2, 1)
        >>> rows = (x, 3 * x[:, 0] + noise[:, 0] / 2)
        >>> model = BayesianLasso(num_features=2, link="identity")
        >>> posterior = GibbsSampler(model, seed=0, progress=False).fit(rows)
        >>> [round(beta) for beta in posterior.mean["beta"].tolist()]
        [3, 0]
    """

    _takes_sparse = False

    def __init__(
        self,
        num_features: int,
        link: str = "probit",
        *,
        intercept: bool = True,
        lam: float | None = None,
        lam_prior: tuple[float, float] = (1.0, 0.1),
    ) -> None:
        link = one_of("link", link, *_LINKS)
        lam = None if lam is None else positive_number("lam", lam)
        if len(lam_prior) != 2 or not all(0 < value < math.inf for value in lam_prior):
            raise ArgumentError(
                f"lam_prior must be a positive shape and rate, got {lam_prior}",
                kind="out-of-range",
                parameter="lam_prior",
            )
        require_size(whole_number("num_features", num_features, 1), "num_features")
        likelihood = _LINKS[link](num_features, intercept=intercept)
        is_linear, scale = link == "identity", _INTERCEPT_SCALES[link] * intercept
        # These are the priors of beta · lam / sigma and of intercept / sigma.
        priors: dict[str, dist.Distribution] = dict(likelihood.priors)
        priors["beta"] = dist.Laplace(torch.zeros(num_features, device="cpu"), 1.0)
        if is_linear:
            priors["sigma"] = dist.HalfCauchy(torch.full((), _SIGMA_SCALE, device="cpu"))
        if intercept and is_linear:
            priors["intercept"] = dist.Cauchy(torch.zeros((), device="cpu"), scale)
        shape, rate = map(float, lam_prior)
        if lam is None:
            numbers = torch.tensor([shape, rate, 0.5], device="cpu")
            root = dist.PowerTransform(numbers[2])
            priors["lam"] = dist.TransformedDistribution(dist.Gamma(numbers[0], numbers[1]), root)
        super().__init__(priors)
        self._likelihood = likelihood.float()
        self.num_features, self.link, self.lam = num_features, link, lam
        self._hyperparameters = ("lam",) if lam is None else ()
        self._derived_priors = ("beta", "intercept") if is_linear else ("beta",)
        self._hyper = kernels.Hyperparameters(
            is_linear, scale, _SIGMA_SCALE, shape if lam is None else 0.0, rate
        )

    def log_prob(self, theta: Theta, batch: Batch) -> Tensor:
        return self._likelihood.log_prob(theta, batch)

    def log_prior(self, theta: Theta) -> Tensor:
        units = self._units(theta)
        standard = {name: value / units.get(name, 1) for name, value in theta.items()}
        total = super().log_prior(standard) - self.num_features * units["beta"][:, 0].log()
        return total - units["intercept"].log() if "intercept" in theta else total

    def sample_prior(self, num_particles: int) -> Theta:
        theta = super().sample_prior(num_particles)
        if "lam" in theta:
            theta["lam"] = theta["lam"].clamp_min(1e-30)
        units = self._units(theta)
        return {name: value * units.get(name, 1) for name, value in theta.items()}

    def predict(self, theta: Theta, x: Batch) -> Tensor:
        """The mean of y."""
        return self._likelihood.predict(theta, x)

    def simulate(self, theta: Theta, x: Batch) -> Tensor:
        return self._likelihood.simulate(theta, x)

    def quantile_finder(
        self, theta: Theta, levels: list[float], of: str, count: int
    ) -> QuantileFinder:
        return self._likelihood.quantile_finder(theta, levels, of, count)

    def check(self, batch: Batch) -> None:
        if isinstance(batch, Mapping):
            raise DataError("BayesianLasso takes batches (x, y)", kind="batch-form")
        self._likelihood.check(batch)

    def sample_latents(self, theta: Theta, batch: Batch, generator: Generator) -> Tensor:
        """z ~ N(x·beta + intercept, 1), on the side of zero that y names. A linear z is y."""
        x, y = batch[0], batch[1].reshape(-1).double()
        if self._hyper.is_linear:
            return y.expand(count_particles(theta), -1)
        eta = predictors.coefficients(self._likelihood.family, theta).double() @ _with_ones(x).T
        return signs(y) * positive_normal(signs(y) * eta, generator)

    def statistics(self, latents: Tensor, batch: Batch) -> Statistics:
        """X'X, X'z and z'z, where X ends in a column of ones."""
        design = _with_ones(batch[0])
        _require_grams(len(latents), design.shape[1], self.device)
        return {
            "gram": (design.T @ design).expand(len(latents), -1, -1),
            "cross": latents @ design,
            "squares": latents.square().sum(1),
        }

    def sample_globals(self, statistics: Statistics, theta: Theta, generator: Generator) -> Theta:
        """The prior variances τ given beta, then lam, then sigma and the coefficients together.

        With A = X'X + diag(1 / τ): beta ~ N(A⁻¹X'z, σ²A⁻¹). The Cauchy priors are scale mixtures
        too, and no mixing variable outlives the call.
        """
        hyper, drawn = self._hyper, {}
        _require_grams(2 * count_particles(theta), self.num_features + 1, self.device)
        sigma, lam = self._sigma_and_lam(theta)
        tau = _mixing_variances(theta["beta"] / sigma[:, None], lam[:, None], generator)
        if hyper.shape:
            log_rate = (tau.sum(1) / 2 + hyper.rate).log()
            shape = torch.full_like(lam, self.num_features + hyper.shape)
            drawn["lam"] = ((rng.log_gamma(shape, generator) - log_rate) / 2).exp()
        last = torch.full_like(sigma, hyper.intercept_scale)
        if hyper.is_linear and "intercept" in theta:
            rate = (1 + (theta["intercept"] / (sigma * last)).square()) / 2
            last = last * (rate / _exponential(rate, generator)).sqrt()
        # In units of its prior sd, a coefficient that is shrunk to nothing does no harm.
        scales = torch.cat([tau.sqrt(), last[:, None]], 1)
        precision = statistics["gram"] * scales[:, None] * scales[..., None]
        precision.diagonal(0, 1, 2).add_(1)
        factor, failed = torch.linalg.cholesky_ex(precision)
        pull = (scales * statistics["cross"]).masked_fill(failed[:, None] > 0, math.nan)
        whitened = torch.linalg.solve_triangular(factor, pull[..., None], upper=False)
        if hyper.is_linear:
            residual = statistics["squares"] - whitened.square().sum((1, 2))
            is_lost = residual <= kernels.LEAST_RESIDUAL * statistics["squares"]
            rate = _exponential(sigma, generator) / (sigma**-2 + hyper.sigma_scale**-2)
            gamma = rng.log_gamma((statistics["gram"][:, -1, -1] + 1) / 2, generator).exp()
            variance = (residual.masked_fill(is_lost, math.nan) / 2 + rate) / gamma
            sigma = drawn["sigma"] = variance.sqrt()
        whitened = whitened + sigma[:, None, None] * rng.normal(whitened.shape, generator)
        weights = scales * torch.linalg.solve_triangular(factor.mT, whitened, upper=True)[..., 0]
        drawn |= {"beta": weights[:, :-1], "intercept": weights[:, -1]}
        return {name: drawn[name] for name in self.priors}

    def fused_statistics(
        self, theta: Theta, batch: Batch, generator: Generator
    ) -> Statistics | None:
        if not (self._hyper.is_linear or compiled_for(batch[0], theta["beta"])):
            return None
        products = _products(batch).expand(count_particles(theta), -1, -1)
        cross = products[:, -1, :-1]
        if not self._hyper.is_linear:  # its z'z is never used
            coefficients = predictors.coefficients(self._likelihood.family, theta)
            seed = rng.draw_seed(generator)
            cross = kernels.sampled_cross(coefficients, batch[0], batch[1], seed)
        return {"gram": products[:, :-1, :-1], "cross": cross, "squares": products[:, -1, -1]}

    def compile_chain(self, batches: Sequence[Batch], seed: int, collapsed: bool) -> Chain | None:
        if collapsed:
            return None
        x, y = merge(batches)[0]
        if self._hyper.is_linear:
            self._check_spread(y)
        rows = (x[:0], y[:0]) if self._hyper.is_linear else (x, y)
        products = _products((x, y))
        return LassoChain(rows, products, self._hyper, self.lam, list(self.priors), seed)

    def _check_spread(self, y: Tensor) -> None:
        squares = (y - y.mean() * ("intercept" in self.priors)).square().sum()
        if len(y) > 1 and squares <= 100 * kernels.LEAST_RESIDUAL * y.square().sum():
            raise DataError(
                "y is constant, or too nearly so for its size, and so sigma has no posterior",
                kind="constant-target",
                parameter="y",
                remedy="If y does vary, subtract its mean",
            )

    def coefficients(self, theta: Theta) -> Tensor:
        return self._likelihood.coefficients(theta)

    def form_rows(self, batch: Batch, weights: Tensor | None) -> FormRows:
        return self._likelihood.form_rows(batch, weights)

    def row_sums(
        self, coefficients: Tensor, batch: Batch, weights: Tensor | None, with_gradient: bool
    ) -> tuple[Tensor, Tensor]:
        return self._likelihood.row_sums(coefficients, batch, weights, with_gradient)

    def _prepare(self, batch: Batch) -> Batch:
        return abilities_of(self._likelihood).prepare(batch)

    def _working_dtype(self, batch: Batch) -> torch.dtype:
        return abilities_of(self._likelihood).working_dtype(batch)

    def _settings(self) -> Settings:
        return {"link": self.link, "lam": self.lam}

    def _sigma_and_lam(self, theta: Theta) -> tuple[Tensor, Tensor]:
        ones = torch.ones_like(theta["beta"][:, 0])
        return theta.get("sigma", ones), theta["lam"] if self.lam is None else ones * self.lam

    def _units(self, theta: Theta) -> Theta:
        sigma, lam = self._sigma_and_lam(theta)
        return {"beta": (sigma / lam)[:, None], "intercept": sigma}


def regression_of(lasso: BayesianLasso) -> GeneralizedLinearModel:
    """The plain regression with the same likelihood."""
    return lasso._likelihood


def positive_normal(mean: Tensor, generator: Generator) -> Tensor:
    """N(mean, 1) given that it is positive, by inverting the CDF, however far below 0 the mean."""
    chance = (1 - rng.uniform(mean.shape, generator)) * (1 - 2**-53)
    kept = torch.erfc(mean.clamp_min(-_FAR_TAIL) * -math.sqrt(0.5)) / 2
    near = (mean - torch.special.ndtri(chance * kept)).clamp_min(rng.TINY)
    if mean.device.type == "cpu" and not (mean < -_FAR_TAIL).any():
        return near
    # Φ(-t) is exp(-t² / 2) erfcx(t / √2) / 2, and erfcx hardly changes, so this converges fast.
    bound, excess = (-mean).clamp_min(_FAR_TAIL), torch.zeros_like(mean)
    for _ in range(4):
        ratio = torch.special.erfcx((bound + excess) / 2**0.5) / torch.special.erfcx(bound / 2**0.5)
        gain = (2 * (ratio / chance).log()).clamp_min(rng.TINY)
        excess = gain / (bound + torch.hypot(bound, gain.sqrt()))
    return torch.where(mean < -_FAR_TAIL, excess, near)


def _mixing_variances(beta: Tensor, lam: Tensor, generator: Generator) -> Tensor:
    """τ with 1 / τ ~ InverseGaussian(λ / |β|, λ²), by Michael, Schucany and Haas (1976).

    Written for τ itself, it subtracts nothing and holds at β = 0.
    """
    middle, spread = beta.abs() / lam, (rng.normal(beta.shape, generator) / lam).square() / 2
    tau = middle + spread + (spread * (spread + 2 * middle)).sqrt()
    is_other_root = rng.uniform(beta.shape, generator) * (tau + middle) > tau
    return torch.where(is_other_root, middle.square() / tau, tau)


def _exponential(like: Tensor, generator: Generator) -> Tensor:
    return -rng.uniform(like.shape, generator).clamp_min(rng.TINY).log()


def _require_grams(count: int, size: int, device: torch.device) -> None:
    what = f"{count:,} matrices of {size:,} × {size:,} for the lasso's Gibbs steps"
    require_memory(8 * count * size**2, what, "Use fewer features, chains or particles", device)


def _with_ones(x: Tensor) -> Tensor:
    return pad(x.double(), (0, 1), value=1.0)


def _products(batch: Batch) -> Tensor:
    """[X 1 y]'[X 1 y]."""
    size = batch[0].shape[1] + 2
    _require_grams(2, size, batch[0].device)
    total = batch[0].new_zeros(size, size, dtype=torch.float64)
    for x, y in split(batch, max(256, 2**17 // size)):
        columns = torch.cat([_with_ones(x), y.double()[:, None]], 1)
        total.addmm_(columns.T, columns)
    return total
