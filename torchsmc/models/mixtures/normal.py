"""Independent Gaussian blocks of columns under normal-inverse-Wishart priors."""

import math
from collections.abc import Sequence

import torch
from torch import Generator, Tensor
from torch.distributions import Distribution, HalfNormal, Normal, Wishart
from torch.nn.functional import pad

from torchsmc.core.arguments import positive_number
from torchsmc.core.model import Settings, Theta
from torchsmc.errors import ArgumentError, DataError, brief
from torchsmc.models.mixtures import small
from torchsmc.models.mixtures.components import Component, Numbers, as_numbers
from torchsmc.problems import Problem
from torchsmc.runtime import private, rng

#: Means then lie within about ten of a component's sds. Less makes new components rarer.
DEFAULT_KAPPA = 0.01
_PREVIEWED_ROWS = 2**16  # plenty for three quantiles; not sensitive
# A normal's sd over the width of its central 90%.
_SD_PER_RANGE = 1 / 3.29
# Components of this many rows should be ruled by their rows, and not by the prior. A judgement.
_MANY_ROWS = 30


class Normals(Component):
    """In each block Σ ~ inverse Wishart(dof, Ψ), and μ ~ N(mean, Σ / κ).

    `joint` makes one block of all columns, with parameters "means" and "covariances". Otherwise
    each column is a block that may be missing (NaN), and the latter is "variances". A block's
    features are v vᵀ, for v = (1, x - mean). A `mean` or `scale` of None waits for `preview`.
    """

    def __init__(
        self,
        columns: Sequence[int],
        joint: bool,
        mean: Numbers | None,
        scale: Numbers | None,
        kappa: float,
        dof: float | None,
    ) -> None:
        self.columns, self.joint = torch.tensor(columns, device="cpu"), joint
        self.blocks, self.dim = (1, len(columns)) if joint else (len(columns), 1)
        self.width = self.blocks * (self.dim + 1) ** 2
        self.name = "covariances" if joint else "variances"
        self.kappa = positive_number("kappa", kappa)
        self.dof = float(self.dim + 2 if dof is None else dof)
        if not self.dim <= self.dof < math.inf:
            raise ArgumentError(
                f"dof must be at least {self.dim}, got {dof}", kind="out-of-range", parameter="dof"
            )
        # The default Ψ over a column's variance. Among many columns, clusters stand apart while
        # they overlap in each, and a prior that expects tight ones shatters or joins them.
        self._per_variance = self.dof * min(max(self.dim, 2) / 80, 1 / 3)
        self.unset = {name for name, v in (("mean", mean), ("scale", scale)) if v is None}
        self._set_mean(0.0 if mean is None else mean)
        self._set_scale(1.0 if scale is None else scale)

    def preview(self, rows: Tensor) -> None:
        """Take each column's median, and a spread that resists outliers."""
        if len(rows) > _PREVIEWED_ROWS:
            generator = rng.make_generator(0, rows.device)
            rows = rows[(rng.uniform([_PREVIEWED_ROWS], generator) * len(rows)).long()]
        values = rows.cpu()[:, self.columns.cpu()].double()
        values = values.nan_to_num(math.nan, math.nan, math.nan)
        low, middle, high = values.nanquantile(values.new_tensor([0.05, 0.5, 0.95]), 0)
        variances = ((high - low) * _SD_PER_RANGE).square()
        variances = variances.where(variances > 0, (values - middle).square().nanmean(0))
        usable = (variances > 1e-200) & (variances < 1e200)
        if "scale" in self.unset and not usable.all():
            column = int(self.columns[int(usable.int().argmin())])
            raise DataError(
                f"column {column} is constant, missing or of an extreme size in the "
                f"{len(rows):,} rows that set the prior's scale",
                kind="constant-column",
                remedy="Drop the column, or pass scale=",
            )
        self.adopt({"mean": middle.nan_to_num(0.0), "scale": self._per_variance * variances})

    def adopt(self, settings: Settings) -> None:
        for name, setter in {"mean": self._set_mean, "scale": self._set_scale}.items():
            if name in self.unset and settings.get(name) is not None:
                setter(settings[name])
                self.unset = self.unset - {name}

    def settings(self) -> Settings:
        scale = self.scale[0] if self.joint else self.scale.flatten()
        found = {"mean": self.mean.flatten().tolist(), "scale": scale.tolist()}
        return {name: None if name in self.unset else value for name, value in found.items()}

    def priors(self, num_components: int) -> dict[str, Distribution]:
        ones = self.mean.new_ones(num_components, len(self.columns))
        spreads: Distribution = HalfNormal(ones)
        if self.joint:
            spreads = Wishart(ones[:, 0] * (self.dim + 2), scale_tril=ones.diag_embed())
        return {"means": Normal(ones, ones), self.name: spreads}

    def log_prior(self, theta: Theta) -> Tensor:
        quadratic, log_root = self._quadratic(theta)
        dim, dof = self.dim, self.dof
        squares = (quadratic * small.to_front(self.scatter[None, None])).sum((0, 1))
        log_gammas = sum(math.lgamma((dof - index) / 2) for index in range(dim))
        constant = dim / 2 * (math.log(self.kappa / 2) - dof * math.log(2))
        constant -= dim * (dim + 1) / 4 * math.log(math.pi) + log_gammas
        terms = constant + dof * self._log_root - (dof + dim + 2) * log_root - squares / 2
        return terms.sum((1, 2))

    def points(self, rows: Tensor) -> Tensor:
        """`[rows, blocks, dim + 1]`: v, or zero for a missing block."""
        centred = rows.index_select(1, self.columns).double().unflatten(1, self.mean.shape)
        points = pad(centred - self.mean, (1, 0), value=1.0)
        return points if self.joint else points.masked_fill(centred.isnan(), 0.0)

    def features(self, rows: Tensor) -> Tensor:
        points = self.points(rows)
        return (points[..., None] * points[..., None, :]).flatten(1)

    def table(self, theta: Theta) -> Tensor:
        squares, log_root = self._quadratic(theta)
        squares[0, 0] += 2 * log_root + self.dim * math.log(2 * math.pi)
        return small.to_back(squares / -2).flatten(2)

    def sample(self, sums: Tensor, theta: Theta, generator: Generator) -> Theta:
        """With Ψ_n = L Lᵀ and a lower triangular A for which A Aᵀ is Wishart, Σ = L (A Aᵀ)⁻¹ Lᵀ."""
        total = small.to_front(sums.unflatten(2, self.scatter.shape) + self.scatter)
        factor, dof = small.cholesky(total, self._floors.T), total[0, 0] - self.kappa + self.dof
        bartlett = torch.zeros_like(factor[1:, 1:])
        for index in range(self.dim):
            bartlett[index, :index] = rng.normal((index, *dof.shape), generator)
            chi_squared = 2 * private.standard_gamma((dof - index) / 2, generator)
            bartlett[index, index] = chi_squared.sqrt()
        spread = small.solve_lower(bartlett, factor[1:, 1:].transpose(0, 1))
        noise = (spread * rng.normal((self.dim, 1, *dof.shape), generator)).sum(0)
        means = self.mean + ((factor[1:, 0] + noise) / factor[0, 0]).movedim(0, -1)
        covariances = small.to_back(small.gram(spread))
        covariances = covariances[:, :, 0] if self.joint else covariances.flatten(2)
        return {"means": means.flatten(2).contiguous(), self.name: covariances.contiguous()}

    def simulate(self, theta: Theta, chosen: tuple[Tensor, Tensor], generator: Generator) -> Tensor:
        means, covariances = self._by_block(theta)
        factors = torch.linalg.cholesky_ex(covariances).L
        values = (means + self.mean)[chosen]
        for column in factors.unbind(-1):  # a matrix for each row would take much memory
            values += column[chosen] * rng.normal((*values.shape[:-1], 1), generator)
        return values.flatten(2)

    def signature(self, theta: Theta) -> Tensor:
        # Angles are bounded, so an empty component drawn far out is never the best match.
        means, covariances = self._by_block(theta)
        means, covariances = means.movedim(-1, 0).contiguous(), small.to_front(covariances)
        sds = covariances.diagonal().movedim(-1, 0).sqrt()
        units = (self.scale.diagonal(0, 1, 2) / self._per_variance).sqrt().T[:, None, None]
        rows, columns = torch.tril_indices(self.dim, self.dim, -1, device=sds.device)
        angles = torch.cat([
            (means / units).atan(),
            (3 * sds / units).log().atan() / 2,
            covariances[rows, columns] / (sds[rows] * sds[columns] * self.dim),
        ])  # fmt: skip
        return torch.cat([angles.cos(), angles.sin()]).movedim(0, -1).flatten(2)

    def misfit(self, theta: Theta, weights: Tensor, num_rows: int) -> list[Problem]:
        """A warning if the prior, and not the rows, sets the variance of large components."""
        means, covariances = self._by_block(theta)
        sizes = theta["weights"] * num_rows
        pulls = self.scale.diagonal(0, -2, -1) + self.kappa * means.square()
        scatters = (sizes[..., None, None] + self.dof) * covariances.diagonal(0, -2, -1)
        ruled = (pulls > scatters / 2).flatten(2) & (sizes > _MANY_ROWS)[..., None]
        chances = weights @ ruled.any(1).double()
        if chances.max() < 0.5:
            return []
        cause = (
            f"the prior, and not the rows, sets a large component's variance in column "
            f"{int(self.columns[chances.argmax()])}, which is constant there, or is tighter or "
            "farther away than the prior expects"
        )
        remedy = (
            "Drop the column, or pass a smaller scale and kappa. A default prior keeps the units "
            "of the first rows that its model saw"
        )
        return [Problem("prior-sets-variance", cause, remedy, self.name)]

    def _set_mean(self, given: Numbers) -> None:
        numbers = as_numbers("mean", given, (len(self.columns),))
        self.mean = numbers.reshape(self.blocks, self.dim).to(self.columns.device)

    def _set_scale(self, given: Numbers) -> None:
        count = len(self.columns)
        if self.joint and torch.as_tensor(given, device="cpu").ndim == 2:
            scale = as_numbers("scale", given, (count, count))[None]
        else:
            scale = as_numbers("scale", given, (count,)).reshape(self.blocks, -1).diag_embed()
        factor, failed = torch.linalg.cholesky_ex(scale)
        if failed.any() or not torch.allclose(scale, scale.mT, atol=0):
            got = brief(repr(given))
            raise ArgumentError(
                f"scale must be positive, or symmetric positive definite: {got}",
                kind="out-of-range",
                parameter="scale",
            )
        self.scale, self.scatter = scale, pad(scale, (1, 0, 1, 0))
        self.scatter[:, 0, 0] = self.kappa
        self._floors = pad(factor.diagonal(0, 1, 2).square(), (1, 0), value=self.kappa)
        self._log_root = factor.diagonal(0, 1, 2).log().sum(1)
        self.place(self.columns.device)

    def _by_block(self, theta: Theta) -> tuple[Tensor, Tensor]:
        """Centred means and covariances, `[particles, components, blocks, ...]`."""
        means = theta["means"].double().unflatten(2, self.mean.shape) - self.mean
        return means, theta[self.name].double().reshape(*means.shape, self.dim)

    def _quadratic(self, theta: Theta) -> tuple[Tensor, Tensor]:
        """Q on axes 0 and 1, for which vᵀ Q v = (x - μ)ᵀ Σ⁻¹ (x - μ), and log √|Σ|."""
        means, covariances = self._by_block(theta)
        factor, offsets = small.cholesky(small.to_front(covariances)), -means.movedim(-1, 0)
        identity = torch.eye(self.dim, dtype=means.dtype, device=means.device)
        right = torch.cat([offsets[:, None], identity[..., None, None, None].expand_as(factor)], 1)
        log_root = factor.diagonal().movedim(-1, 0).log().sum(0)
        return small.gram(small.solve_lower(factor, right)), log_root
