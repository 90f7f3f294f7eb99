"""Independent Gaussian blocks of columns under normal-inverse-Wishart priors."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Generator, Tensor
from torch.distributions import Distribution, HalfNormal, Normal, Wishart
from torch.nn.functional import pad

from torchsmc import rng
from torchsmc.errors import DataError
from torchsmc.model import Theta
from torchsmc.models.families.base import Family, as_numbers

DEFAULT_KAPPA = 0.05
#: By default a component's variance is expected to be this share of a column's.
_VARIANCE_SHARE = 0.1
_PREVIEWED_ROWS = 2**16
# A normal's sd over the width of its central 90%.
_SD_PER_RANGE = 1 / 3.29
# Components of this many rows should be ruled by their rows, and not by the prior.
_MANY_ROWS = 30


class Normals(Family):
    """In each block Σ ~ inverse Wishart(dof, Ψ), and μ ~ N(mean, Σ / κ).

    `joint` makes one block of all columns, with parameters "means" and "covariances". Otherwise
    each column is a block that may be missing (NaN), and the latter is "variances". A block's
    features are v vᵀ, for v = (1, x - mean). A `mean` or `scale` of None waits for `preview`.
    """

    def __init__(
        self,
        columns: Sequence[int],
        joint: bool,
        mean: Any,
        scale: Any,
        kappa: float,
        dof: float | None,
    ) -> None:
        self.columns, self.joint = torch.tensor(columns, device="cpu"), joint
        self.blocks, self.dim = (1, len(columns)) if joint else (len(columns), 1)
        self.width = self.blocks * (self.dim + 1) ** 2
        self.name = "covariances" if joint else "variances"
        self.kappa, self.dof = float(kappa), float(self.dim + 2 if dof is None else dof)
        if not 0 < self.kappa < math.inf:
            raise ValueError(f"kappa must be a positive number, got {kappa}")
        if not self.dim <= self.dof < math.inf:
            raise ValueError(f"dof must be at least {self.dim}, got {dof}")
        self.unset = {name for name, v in (("mean", mean), ("scale", scale)) if v is None}
        self._set_mean(0.0 if mean is None else mean)
        self._set_scale(1.0 if scale is None else scale)

    def preview(self, rows: Tensor) -> None:
        """Centre the prior on each column's median, and scale it by a spread that resists outliers."""
        if len(rows) > _PREVIEWED_ROWS:
            generator = rng.make_generator(0, rows.device)
            rows = rows[(rng.uniform([_PREVIEWED_ROWS], generator) * len(rows)).long()]
        values = rows.cpu()[:, self.columns.cpu()].double()
        values = values.nan_to_num(math.nan, math.nan, math.nan)
        low, middle, high = values.nanquantile(values.new_tensor([0.05, 0.5, 0.95]), 0)
        variances = ((high - low) * _SD_PER_RANGE).square()
        variances = variances.where(variances > 0, (values - middle).square().nanmean(0))
        if (
            "scale" in self.unset
            and not (usable := (variances > 1e-200) & (variances < 1e200)).all()
        ):
            raise DataError(
                f"column {int(self.columns[int(usable.int().argmin())])} is constant, missing or of "
                f"an extreme size in the {len(rows):,} rows that set the prior's scale: drop the "
                "column, or pass scale="
            )
        scale = _VARIANCE_SHARE * variances * max(self.dof - self.dim - 1, 1)
        self.adopt({"mean": middle.nan_to_num(0.0), "scale": scale})

    def adopt(self, settings: dict[str, Any]) -> None:
        for name, setter in (("mean", self._set_mean), ("scale", self._set_scale)):
            if name in self.unset and settings.get(name) is not None:
                setter(settings[name])
                self.unset = self.unset - {name}

    def settings(self) -> dict[str, Any]:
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
        whitener, log_root = self._whiten(theta)
        dim, dof = self.dim, self.dof
        squares = (_product(whitener, self.scatter) * whitener).sum((-2, -1))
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
        whitener, log_root = self._whiten(theta)
        squares = _product(whitener.mT, whitener).flatten(-2)
        constant = 2 * log_root + self.dim * math.log(2 * math.pi)
        return (squares + pad(constant[..., None], (0, squares.shape[-1] - 1))).flatten(2) / -2

    def sample(self, sums: Tensor, theta: Theta, generator: Generator) -> Theta:
        total = sums.unflatten(2, self.scatter.shape) + self.scatter
        factor, count = _cholesky(total, self._floors), total[..., 0, 0] - self.kappa
        root, lower = factor[..., :1, 0], factor[..., 1:, 1:]
        steps = torch.arange(1 - self.dim, 1, device=sums.device)
        chi = (2 * rng.log_gamma((self.dof + count[..., None] + steps) / 2, generator).exp()).sqrt()
        bartlett = rng.normal(lower.shape, generator).tril(-1) + chi.diag_embed()
        spread = _product(lower, _invert_lower(bartlett))
        noise = (spread * rng.normal(chi.shape, generator)[..., None, :]).sum(-1)
        means = self.mean + (factor[..., 1:, 0] + noise) / root
        covariances = _product(spread, spread.mT)
        if self.joint:
            return {"means": means[:, :, 0], self.name: (covariances + covariances.mT)[:, :, 0] / 2}
        return {"means": means.flatten(2), self.name: covariances.flatten(2)}

    def signature(self, theta: Theta) -> Tensor:
        # Angles are bounded, so an empty component drawn far out is never the best match.
        means, covariances = self._by_block(theta)
        sds, units = (m.diagonal(0, -2, -1).sqrt() for m in (covariances, self.scale))
        angles = [(means / units * _VARIANCE_SHARE**0.5).atan(), (sds / units).log().atan() / 2]
        if self.dim > 1:
            rows, columns = torch.tril_indices(self.dim, self.dim, -1, device=sds.device)
            correlations = covariances[..., rows, columns] / (sds[..., rows] * sds[..., columns])
            angles.append(correlations / self.dim)
        joined = torch.cat(angles, -1).flatten(2)
        return torch.cat([joined.cos(), joined.sin()], 2)

    def misfit(self, theta: Theta, weights: Tensor, num_rows: int) -> list[str]:
        """A warning if the prior, and not the rows, sets the variance of large components."""
        means, covariances = self._by_block(theta)
        sizes = theta["weights"] * num_rows
        pulls = self.scale.diagonal(0, -2, -1) + self.kappa * means.square()
        scatters = (sizes[..., None, None] + self.dof) * covariances.diagonal(0, -2, -1)
        ruled = (pulls > scatters / 2).flatten(2) & (sizes > _MANY_ROWS)[..., None]
        chances = weights @ ruled.any(1).double()
        if chances.max() < 0.5:
            return []
        return [
            f"the prior, and not the rows, sets a large component's variance in column "
            f"{int(self.columns[chances.argmax()])}, which is constant there, or is tighter or "
            "farther away than the prior expects: drop the column, or pass a smaller scale and "
            "kappa. A default prior keeps the units of the first rows that its model saw"
        ]

    def _set_mean(self, mean: Any) -> None:
        numbers = as_numbers("mean", mean, (len(self.columns),))
        self.mean = numbers.reshape(self.blocks, self.dim).to(self.columns.device)

    def _set_scale(self, given: Any) -> None:
        count = len(self.columns)
        if self.joint and torch.as_tensor(given, device="cpu").ndim == 2:
            scale = as_numbers("scale", given, (count, count))[None]
        else:
            scale = as_numbers("scale", given, (count,)).reshape(self.blocks, -1).diag_embed()
        factor, failed = torch.linalg.cholesky_ex(scale)
        if failed.any() or not torch.allclose(scale, scale.mT, atol=0):
            raise ValueError(f"scale must be positive, or symmetric positive definite: {given!r}")
        self.scale, self.scatter = scale, pad(scale, (1, 0, 1, 0))
        self.scatter[:, 0, 0] = self.kappa
        self._floors = pad(factor.diagonal(0, 1, 2).square(), (1, 0), value=self.kappa)
        self._log_root = factor.diagonal(0, 1, 2).log().sum(1)
        self.place(self.columns.device)

    def _by_block(self, theta: Theta) -> tuple[Tensor, Tensor]:
        """Centred means and covariances, `[particles, components, blocks, ...]`."""
        means = theta["means"].double().unflatten(2, self.mean.shape) - self.mean
        return means, theta[self.name].double().reshape(*means.shape, self.dim)

    def _whiten(self, theta: Theta) -> tuple[Tensor, Tensor]:
        """W, for which W v is x standardised, and log √|Σ|."""
        means, covariances = self._by_block(theta)
        factor = _cholesky(covariances)
        inverse = _invert_lower(factor)
        whitener = torch.cat([-_product(inverse, means[..., None]), inverse], -1)
        return whitener, factor.diagonal(0, -2, -1).log().sum(-1)


# LAPACK takes about a microsecond for each matrix, however small, so these go by columns.


def _cholesky(matrices: Tensor, floors: Tensor | None = None) -> Tensor:
    """NaN unless positive definite. `floors` are known lower bounds on the pivots."""
    columns = []
    for index in range(matrices.shape[-1]):
        pivot, below = matrices[..., :1, 0], matrices[..., 1:, 0]
        root = (pivot if floors is None else pivot.maximum(floors[:, index, None])).sqrt()
        below = below / root
        columns.append(pad(torch.cat([root, below], -1), (index, 0)))
        matrices = matrices[..., 1:, 1:] - below[..., None] * below[..., None, :]
    return torch.stack(columns, -1)


def _invert_lower(lower: Tensor) -> Tensor:
    size, rows = lower.shape[-1], []
    rest = torch.eye(size, dtype=lower.dtype, device=lower.device)
    for index in range(size):
        rows.append(rest[..., 0, :] / lower[..., index, index, None])
        rest = rest[..., 1:, :] - lower[..., index + 1 :, index, None] * rows[-1][..., None, :]
    return torch.stack(rows, -2)


def _product(left: Tensor, right: Tensor) -> Tensor:
    return left * right if left.shape[-1] == 1 else left @ right
