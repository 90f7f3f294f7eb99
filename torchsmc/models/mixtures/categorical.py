"""Independent categorical attributes under Dirichlet priors (Neal, 1991, equation 3)."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Generator, Tensor
from torch.distributions import Dirichlet, Distribution, Gamma

from torchsmc.core.model import Theta
from torchsmc.errors import ArgumentError
from torchsmc.models.mixtures.components import (
    Component,
    Concentration,
    Numbers,
    as_numbers,
    safe_log,
)
from torchsmc.runtime import rng


class Categoricals(Component):
    """Attribute j has probabilities ~ Dirichlet(β_j · base_j). A cell is one value of one.

    A parameter holds the attributes that have the same number of values.
    """

    def __init__(
        self,
        columns: Sequence[int],
        sizes: Sequence[int],
        beta: Numbers | Gamma,
        base: Sequence[Numbers | None],
    ) -> None:
        self.beta, self.width = Concentration("beta", beta, (len(sizes),)), sum(sizes)
        self.columns = torch.tensor(columns, device="cpu")
        self.sizes = torch.tensor(sizes, device="cpu")
        self.starts = self.sizes.cumsum(0) - self.sizes
        #: Each cell's attribute.
        self.owners = torch.repeat_interleave(self.sizes)
        self.base = torch.cat(list(map(_checked_base, columns, sizes, base)))
        kinds = sorted(set(sizes))
        self.shapes = {
            "profiles" if len(kinds) == 1 else f"profiles_{size}": (sizes.count(size), size)
            for size in kinds
        }
        # The cells in the order of the parameters, and back.
        self._grouped = self.sizes[self.owners].argsort(stable=True)
        self._ungrouped = self._grouped.argsort()

    def priors(self, num_components: int) -> dict[str, Distribution]:
        counts = self.beta.start[self.owners] * self.base
        groups = self.by_parameter(counts.expand(num_components, -1))
        return {name: Dirichlet(group) for name, group in groups.items()}

    def log_prior(self, theta: Theta) -> Tensor:
        counts, logs = self._pseudo_counts(theta)[:, 0], self.table(theta)
        normaliser = self.beta.of(theta).lgamma().sum(1) - counts.lgamma().sum(1)
        total = ((counts - 1) * logs.sum(1)).sum(1) + logs.shape[1] * normaliser
        return total + self.beta.log_prior(theta)

    def features(self, rows: Tensor) -> Tensor:
        codes = rows.index_select(1, self.columns)
        seen = codes >= 0
        cells = self.starts + codes.where(seen, 0).long()
        return self.base.new_zeros(len(rows), self.width).scatter_(1, cells, seen.double())

    def codes(self, rows: Tensor) -> np.ndarray:
        """For the compiled chains, where a missing value is the one after the last."""
        if len(self.columns) < rows.shape[1]:
            rows = rows[:, self.columns].nan_to_num(-1)
        codes = rows.to(torch.int16).numpy().view(np.uint16)
        return np.minimum(codes, self.sizes.numpy().astype(np.uint16), order="C")

    def table(self, theta: Theta) -> Tensor:
        return safe_log(self.probabilities(theta))

    def sample(self, sums: Tensor, theta: Theta, generator: Generator) -> Theta:
        groups = self.by_parameter(sums + self._pseudo_counts(theta))
        return {name: rng.dirichlet(group, generator) for name, group in groups.items()}

    def simulate(self, theta: Theta, chosen: tuple[Tensor, Tensor], generator: Generator) -> Tensor:
        attributes = self.table(theta).split(self.sizes.tolist(), 2)
        codes = [rng.categorical(logits[chosen], generator) for logits in attributes]
        return torch.stack(codes, 2).double()

    def signature(self, theta: Theta) -> Tensor:
        return self.probabilities(theta).sqrt()  # which gives the Hellinger distance

    def redraw_beta(self, counts: Tensor, theta: Theta, generator: Generator) -> Theta:
        """Given the counts alone, by equation 5."""

        def log_likelihood(beta: Tensor) -> Tensor:
            pseudo_counts, beta = self._pseudo_counts({"beta": beta}), beta[:, None]
            above = ((counts + pseudo_counts).lgamma() - pseudo_counts.lgamma()).sum(1)
            below = ((self._totals(counts) + beta).lgamma() - beta.lgamma()).sum(1)
            return self._totals(above) - below

        return self.beta.redraw(theta, log_likelihood, generator)

    def expected(self, counts: Tensor, theta: Theta) -> Theta:
        """The mean probabilities given the counts: equation 7."""
        shares = counts + self._pseudo_counts(theta)
        return self.by_parameter(shares / self._totals(shares)[..., self.owners])

    def probabilities(self, theta: Theta) -> Tensor:
        """`[..., cells]`."""
        if len(self.shapes) == 1:
            return theta["profiles"].flatten(-2)
        grouped = torch.cat([theta[name].flatten(-2) for name in self.shapes], -1)
        return grouped[..., self._ungrouped]

    def by_parameter(self, cells: Tensor) -> Theta:
        if len(self.shapes) > 1:
            cells = cells[..., self._grouped]
        parts = cells.split([count * size for count, size in self.shapes.values()], -1)
        return {
            name: part.unflatten(-1, shape)
            for (name, shape), part in zip(self.shapes.items(), parts, strict=True)
        }

    def _pseudo_counts(self, theta: Theta) -> Tensor:
        return self.beta.of(theta)[:, None, self.owners] * self.base

    def _totals(self, cells: Tensor) -> Tensor:
        totals = cells.new_zeros(*cells.shape[:-1], len(self.sizes))
        if cells.is_cpu:
            return totals.index_add_(-1, self.owners, cells)
        # On a GPU that adds in no fixed order, and this does.
        totals = totals.movedim(-1, 0).index_put((self.owners,), cells.movedim(-1, 0), True)
        return totals.movedim(0, -1)


def _checked_base(column: int, size: int, given: Numbers | None) -> Tensor:
    base = as_numbers(f"base[{column}]", 1.0 if given is None else given, (size,))
    if not (base > 1e-30 * base.abs().sum()).all():
        raise ArgumentError(
            f"base[{column}] must be positive, got {base.tolist()}",
            kind="out-of-range",
            parameter="base",
        )
    return base / base.sum()
