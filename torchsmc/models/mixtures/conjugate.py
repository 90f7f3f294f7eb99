"""Finite and infinite mixtures of exponential families under conjugate priors."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Self

import numpy as np
import torch
from torch import Generator, Tensor
from torch.distributions import Dirichlet, Gamma

from torchsmc.core.arguments import require_size, whole_number
from torchsmc.core.model import Settings, Theta, tile_budget
from torchsmc.core.protocols import Chain, Draws, PriorFromData, Statistics, TakesPartialRows
from torchsmc.data.batch import Batch, count_rows, joined, leaves, split
from torchsmc.errors import DataError, brief
from torchsmc.kernels.mixture.chain import DrawRecord
from torchsmc.models.mixtures import linear, truncation
from torchsmc.models.mixtures.base import Mixture
from torchsmc.models.mixtures.categorical import Categoricals
from torchsmc.models.mixtures.chain import MixtureChain, Setup
from torchsmc.models.mixtures.components import Component, Concentration, log_dirichlet, safe_log
from torchsmc.models.mixtures.normal import Normals
from torchsmc.problems import Problem
from torchsmc.runtime import rng

# A component's parameters count in its alignment once its weight is about this. Less lets
# empty ones, drawn from the prior, take real ones' labels. A judgement.
_FAINT_WEIGHT = 0.01
_MONITORED_WEIGHTS = 8  # the largest: smaller ones are noise from the prior; not sensitive


class ConjugateMixture(PriorFromData, TakesPartialRows, Mixture):
    """weights ~ Dirichlet(α/K, ..., α/K), and each component is a product of `Component`s.

    With `num_components=None` the compiled chains take K to infinity, which is the Dirichlet
    process. Everything else takes K = `max_components`, which keeps the labels symmetric.
    """

    collapsed_by_default = True
    _imputes = False

    def __init__(
        self,
        num_columns: int,
        num_components: int | None,
        max_components: int,
        alpha: float | Gamma,
        categoricals: Categoricals | None = None,
        normals: Normals | None = None,
    ) -> None:
        size = whole_number("max_components", max_components, 2)
        if num_components is not None:
            size = whole_number("num_components", num_components, 1)
        total = Concentration("alpha", alpha, ())
        families: list[Component] = [family for family in (categoricals, normals) if family]
        limit = "max_components" if num_components is None else "num_components"
        require_size(size * (1 + sum(family.width for family in families)), limit)
        priors = {"weights": Dirichlet(total.start.expand(size) / size)} | {
            name: prior for family in families for name, prior in family.priors(size).items()
        }
        concentrations = [total, *([categoricals.beta] if categoricals else [])]
        sampled = {name: prior for part in concentrations for name, prior in part.priors().items()}
        super().__init__(priors | sampled)
        self.num_components = None if num_components is None else size
        self._num_columns, self._size, self._families = num_columns, size, families
        self._categoricals, self._normals = categoricals, normals
        self._alpha, self._concentrations = total, concentrations
        self.component_parameters = (*priors, "sizes", "counts")
        self._hyperparameters, self._derived_priors = tuple(sampled), tuple(self.priors)
        self._widths = [1, *(family.width for family in families)]
        self.tile_cost = 2 * size
        # No proposal fits the many empty components, which a Gibbs move draws afresh.
        self._prefers_gibbs = num_components is None

    def log_prob(self, theta: Theta, batch: Batch) -> Tensor:
        return (self._table(theta) @ self._features(batch).T).logsumexp(1)

    def log_prior(self, theta: Theta) -> Tensor:
        pseudo_counts = (self._alpha.of(theta) / self._size)[:, None].expand(-1, self._size)
        total = log_dirichlet(safe_log(theta["weights"]), pseudo_counts)
        total = total + self._alpha.log_prior(theta)
        return sum((family.log_prior(theta) for family in self._families), total)

    def sample_prior(self, num_particles: int) -> Theta:
        generator = rng.from_global(self.device)
        theta: Theta = {}
        for concentration in self._concentrations:
            theta |= concentration.sample_prior(num_particles, generator)
        sums = self._alpha.start.new_zeros(num_particles, self._size, sum(self._widths))
        return self._sample_given(sums, theta, generator)

    def simulate(self, theta: Theta, x: Batch) -> Tensor:
        """As many new rows as `x` has, with no gaps: `[particles, rows, columns]` in float64."""
        generator = rng.from_global(self.device)
        chosen = self._sample_components(theta, count_rows(x), generator)
        rows = chosen[1].new_empty(*chosen[1].shape, self._num_columns, dtype=torch.float64)
        for family in self._families:
            rows[..., family.columns] = family.simulate(theta, chosen, generator)
        return rows

    def statistics(self, latents: Tensor, batch: Batch) -> Statistics:
        """Each component's number of rows, and then its summed features."""
        components = torch.arange(self._size, device=latents.device)
        return {"sums": (latents[:, None] == components[:, None]).double() @ self._features(batch)}

    def sample_globals(self, statistics: Statistics, theta: Theta, generator: Generator) -> Theta:
        """α and β with the other parameters integrated out, and then those."""
        sums = statistics["sums"]

        def log_likelihood(alpha: Tensor) -> Tensor:
            sizes, own = sums[..., 0], alpha[:, None] / self._size
            above = ((sizes + own).lgamma() - own.lgamma()).sum(1)
            return above + alpha.lgamma() - (alpha + sizes.sum(1)).lgamma()

        sampled = self._alpha.redraw(theta, log_likelihood, generator)
        if self._categoricals:
            sampled |= self._categoricals.redraw_beta(self._counts(sums), theta, generator)
        return self._sample_given(sums, sampled, generator)

    def untruncated_log_evidence(self, posterior: Draws, data: object) -> float:
        """A filter's log evidence on `data`, corrected from `max_components` to infinitely many.

        Each particle's partition of the rows is reweighted by the ratio of the two priors. That
        leaves out only partitions into more than `max_components` parts.

        Args:
            posterior: A `ParticleFilter`'s fit of this model.
            data: The fitted rows.

        Example:
            >>> import math
            >>> from torchsmc import ParticleFilter
            >>> from torchsmc.models import LatentClassMixture
            >>> model, rows = LatentClassMixture([2]), [[0], [0]]
            >>> posterior = ParticleFilter(model, seed=0, progress=False).fit(rows)
            >>> evidence = model.untruncated_log_evidence(posterior, rows)
            >>> abs(evidence - math.log(5 / 16)) < 0.1  # the closed form
            True
        """
        if self.num_components is not None or math.isnan(posterior.log_evidence):
            return posterior.log_evidence
        sizes, alpha = self._sizes(posterior, data), self._alpha.of(posterior.draws)
        gain = (truncation.log_prior_ratio(sizes, alpha) + posterior.log_weights).logsumexp(0)
        return posterior.log_evidence + float(gain)

    def _log_joints(self, theta: Theta, batch: Batch) -> Tensor:
        return (self._table(theta) @ self._features(batch).T).mT

    def coefficients(self, theta: Theta) -> Tensor:
        return self._table(theta).flatten(1)

    def row_sums(
        self, coefficients: Tensor, batch: Batch, weights: Tensor | None, with_gradient: bool
    ) -> tuple[Tensor, Tensor]:
        table = coefficients.unflatten(1, (self._size, -1))
        return linear.row_sums(table, self._feature_tiles(batch), weights, with_gradient)

    def fused_statistics(self, theta: Theta, batch: Batch, generator: Generator) -> Statistics:
        tiles = self._feature_tiles(batch)
        return {"sums": linear.sampled_sums(self._table(theta), tiles, generator)}

    def partial_statistics(
        self, theta: Theta, batch: Batch, power: float, generator: Generator
    ) -> Statistics:
        tiles = [power * self._features(batch)]
        return {"sums": linear.sampled_sums(self._table(theta), tiles, generator)}

    def partial_excess(self, theta: Theta, batch: Batch, power: float) -> Tensor:
        joints = self._log_joints(theta, batch)
        return (power * joints.logsumexp(2) - (power * joints).logsumexp(2)).sum(1)

    def _sample_sizes(self, theta: Theta, batch: Batch, generator: Generator) -> Tensor:
        return self.fused_statistics(theta, batch, generator)["sums"][..., 0]

    def pooled_log_prob(self, theta: Theta, log_weights: Tensor, batch: Batch) -> Tensor:
        table = self._pooled_table(self._predictive(theta), log_weights)
        return joined(linear.log_probs(table, self._feature_tiles(batch)), count_rows(batch))

    def pooled_prediction(self, theta: Theta, log_weights: Tensor, x: Batch) -> Tensor:
        self.check(x)
        parts = linear.memberships(self._table(theta), log_weights.exp(), self._feature_tiles(x))
        return joined(parts, count_rows(x))

    def _predictive(self, theta: Theta) -> Theta:
        """The draws, with each parameter that saved counts determine replaced by its mean."""
        if "sizes" not in theta:
            return theta
        sizes, alpha = theta["sizes"].double(), self._alpha.of(theta)[:, None]
        if self.num_components is None:
            mass = truncation.expected_mass(sizes, theta["num_left_out"], alpha)
        else:
            mass = sizes + alpha / self._size
        means = {"weights": mass / mass.sum(1, keepdim=True)}
        if self._categoricals:
            means |= self._categoricals.expected(theta["counts"], theta)
        return theta | means

    def _pooled_table(self, theta: Theta, log_weights: Tensor) -> Tensor:
        """The posterior predictive as one mixture of all draws' components: `[terms, features]`."""
        table = self._table(theta)
        table[..., 0] += log_weights[:, None]
        return table.nan_to_num(0.0, 0.0, -math.inf).flatten(0, 1)

    def compile_chain(self, batches: Sequence[Batch], seed: int, collapsed: bool) -> Chain:
        if self.needs_preview:
            self.preview(batches)
        rows, infinite = self._joined(batches), self.num_components is None
        numbers = torch.cat([part.for_kernels() for part in self._concentrations]).numpy()
        codes, sizes, base = np.empty((len(rows), 0), np.uint16), np.empty(0, np.int64), np.empty(0)
        if part := self._categoricals:
            codes, sizes, base = part.codes(rows), part.sizes.numpy(), part.base.numpy()
        points, scatter, dof = np.empty((len(rows), 0, 2)), np.empty((0, 2, 2)), 1.0
        if normals := self._normals:
            points, scatter = normals.points(rows).numpy(), normals.scatter.numpy()
            dof = normals.dof
        setup = Setup(
            math.inf if infinite else self._size, self._size - infinite, numbers[:, 0].copy(),
            numbers[:, 1:].copy(), codes, sizes, base, self._imputes, points, scatter, dof,
        )  # fmt: skip
        return MixtureChain(setup, self._complete, seed, collapsed)

    def _complete(self, record: DrawRecord, seed: int) -> Theta:
        """Draws of the globals given a chain's statistics, which are kept beside them."""
        occupied, left_out, values, *parts = map(torch.from_numpy, record)
        sums = torch.cat([part.reshape(*parts[0].shape, -1) for part in parts if part.numel()], 2)
        sums = torch.nn.functional.pad(sums, (0, 0, 0, self._size - sums.shape[1]))
        sampled = {"alpha": values[:, 0], "beta": values[:, 1:]}
        sampled = {name: sampled[name].clone() for name in self._hyperparameters}
        generator = rng.make_generator(seed, "cpu")
        draws = self._sample_given(sums, sampled, generator)
        draws |= {"num_occupied": occupied, "sizes": sums[..., 0].long()}
        if self.num_components is None:
            alpha = self._alpha.of(sampled)[:, None]
            draws["weights"] = truncation.sample_weights(sums[..., 0], left_out, alpha, generator)
            draws["num_left_out"] = left_out
        if self._categoricals:
            draws["counts"] = self._counts(sums).int()
        return draws

    def _sample_given(self, sums: Tensor, sampled: Theta, generator: Generator) -> Theta:
        sizes, *parts = sums.split(self._widths, 2)
        own = self._alpha.of(sampled)[:, None] / self._size
        theta = {"weights": rng.dirichlet(sizes[..., 0] + own, generator)}
        for family, part in zip(self._families, parts, strict=True):
            theta |= family.sample(part, sampled, generator)
        return theta | sampled

    def label_free(self, draws: Theta) -> Theta:
        weights, traits = draws["weights"], self._traits(draws)
        shared = weights[..., None] * traits
        return {
            "sorted weights": weights.topk(min(self._size, _MONITORED_WEIGHTS)).values,
            "mean traits": shared.sum(1),
            "mean squared traits": (shared * traits).sum(1),
            **{name: draws[name].log() for name in self._hyperparameters},
        }

    def signature(self, theta: Theta) -> Tensor:
        weights = theta["weights"][..., None]
        presence = -torch.expm1(-weights / _FAINT_WEIGHT)
        return torch.cat([presence * self._traits(theta), weights.sqrt()], 2)

    def _traits(self, theta: Theta) -> Tensor:
        return torch.cat([family.signature(theta) for family in self._families], 2)

    def _warnings(self, theta: Theta, log_weights: Tensor, num_rows: int) -> list[Problem]:
        weights, found = log_weights.exp(), []
        if self.num_components is None:
            found += truncation.find_problems(theta, weights, num_rows)
        return found + (self._normals.misfit(theta, weights, num_rows) if self._normals else [])

    @property
    def needs_preview(self) -> bool:
        return bool(self._normals and self._normals.unset)

    def preview(self, batches: Sequence[Batch]) -> None:
        if self._normals and batches and len(rows := self._joined(batches)):
            self._normals.preview(rows)

    def adopt(self, settings: Settings) -> None:
        if self._normals and len(settings.get("mean") or ()) in (0, len(self._normals.columns)):
            self._normals.adopt(settings)

    def _settings(self) -> Settings:
        prior = self._normals.settings() if self._normals else {}
        return {"infinite": self.num_components is None, **prior}

    def _table(self, theta: Theta) -> Tensor:
        """`[particles, components, features]`: what `_features` multiply to give log joints."""
        tables = [family.table(theta) for family in self._families]
        return torch.cat([safe_log(theta["weights"])[..., None], *tables], 2)

    def _features(self, batch: Batch) -> Tensor:
        rows = self._rows(batch)
        features = [family.features(rows) for family in self._families]
        return torch.cat([features[0].new_ones(len(rows), 1), *features], 1)

    def _feature_tiles(self, batch: Batch) -> Iterator[Tensor]:
        budget = tile_budget(self.device)
        size = max(16, budget // max(sum(self._widths), 8 * self._size))
        return map(self._features, split(self._rows(batch), size))

    def _counts(self, sums: Tensor) -> Tensor:
        return sums[..., 1 : 1 + self._widths[1]]

    def _rows(self, batch: Batch) -> Tensor:
        parts, wanted = leaves(batch), self._num_columns
        if len(parts) == 1 and parts[0].ndim == 1 and wanted == 1:
            return parts[0][:, None]
        if len(parts) != 1 or parts[0].shape[1:] != (wanted,):
            shapes, name = brief([list(part.shape) for part in parts]), type(self).__name__
            raise DataError(
                f"{name} takes one tensor [rows, {wanted}], got shapes {shapes}", kind="batch-form"
            )
        return parts[0]

    def _joined(self, batches: Sequence[Batch]) -> Tensor:
        parts = list(map(self._rows, batches))
        return parts[0] if len(parts) == 1 else torch.cat(parts)

    def _prepare(self, batch: Batch) -> Batch:
        return self._rows(batch)

    def _working_dtype(self, batch: Batch) -> torch.dtype:
        return torch.float64  # empty components' weights underflow, and squares cancel

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        super()._apply(fn, recurse)
        self._anchor = self._anchor.double()
        for part in (self._alpha, *self._families):
            part.place(self.device)
        return self
