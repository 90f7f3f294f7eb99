"""Latent class models, finite and infinite (Neal, 1991)."""

import operator
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.distributions import Gamma

from torchsmc.core.abilities import running
from torchsmc.core.arguments import one_of, require_size
from torchsmc.core.model import Settings, Theta
from torchsmc.core.protocols import Draws
from torchsmc.core.reading import read_in_order
from torchsmc.data.batch import Batch, joined, refuse
from torchsmc.errors import ArgumentError, ArgumentTypeError, Reported, brief
from torchsmc.models.mixtures import linear
from torchsmc.models.mixtures.base import check_in_pieces
from torchsmc.models.mixtures.categorical import Categoricals
from torchsmc.models.mixtures.components import Numbers
from torchsmc.models.mixtures.conjugate import ConjugateMixture
from torchsmc.models.mixtures.normal import DEFAULT_KAPPA, Normals

_MISSING = -1
_MAX_VALUES = 2**15 - 1  # rows are held as int16


class _NoSuchAttributeError(Reported, IndexError):
    default_kind = "out-of-range"


class LatentClassMixture(ConjugateMixture):
    """Attributes are independent within each class: p(x) = Σ_k weights[k] Π_j profiles[k, j, x_j].

    weights ~ Dirichlet(α/K), and profiles[k, j] ~ Dirichlet(β_j · base_j) (Neal, 1991,
    equations 2 and 3). A batch is `[rows, attributes]`, with codes from 0, and -1 or NaN for a
    missing one. If the numbers of values differ, "profiles_N" holds the attributes that have N.

    A real attribute is Gaussian in each class, with parameters "means" and "variances" under
    the prior of a one-dimensional `GaussianMixture`. Only NaN marks it as missing.

    Args:
        num_values: How many values each attribute has, or None for a real one.
        num_components: K, or None for infinitely many classes.
        alpha: A number, or a `Gamma` prior under which it is sampled.
        beta: A number, one for each categorical attribute, or a `Gamma` prior under which each
            is sampled.
        base: For each attribute, its values' relative prior probabilities, or None for even ones.
        missing: "omit" leaves missing values out, and "impute" draws the categorical ones in
            the compiled chains (equation 8). The posterior is the same.
        mean: Of the real attributes' prior, as in `GaussianMixture`.
        scale: Likewise.
        kappa: Likewise.
        dof: Likewise.
        max_components: How many classes a draw of the infinite model has room for. The filter
            and the torch chains sample this K. A warning says if it is too few.

    Example:
        >>> import torch
        >>> from torchsmc import GibbsSampler
        >>> from torchsmc.models import LatentClassMixture
        >>> rows = torch.tensor([[0, 0, 0, 0]] * 30 + [[1, 1, 1, 1]] * 10)
        >>> model = LatentClassMixture([2, 2, 2, 2], num_components=2)
        >>> posterior = GibbsSampler(model, seed=0, progress=False).fit(rows)
        >>> sorted(round(4 * weight) / 4 for weight in posterior.mean["weights"].tolist())
        [0.25, 0.75]
    """

    _takes_codes = True

    def __init__(
        self,
        num_values: Sequence[int | None],
        num_components: int | None = None,
        alpha: float | Gamma = 1.0,
        beta: float | Sequence[float] | Gamma = 1.0,
        *,
        base: Sequence[Sequence[float] | None] | None = None,
        missing: str = "omit",
        mean: Numbers | None = None,
        scale: Numbers | None = None,
        kappa: float = DEFAULT_KAPPA,
        dof: float | None = None,
        max_components: int = 20,
    ) -> None:
        sizes = _checked_sizes(num_values)
        missing = one_of("missing", missing, "omit", "impute")
        if base is not None and len(base) != len(sizes):
            raise ArgumentError(
                f"base needs an entry for each of {len(sizes)} attributes",
                kind="wrong-shape",
                parameter="base",
            )
        require_size(sum(size or 1 for size in sizes), "num_values")
        coded = [column for column, size in enumerate(sizes) if size]
        real = [column for column, size in enumerate(sizes) if not size]
        bases = [None if base is None else base[column] for column in coded]
        categoricals = Categoricals(coded, [n for n in sizes if n], beta, bases) if coded else None
        normals = Normals(real, False, mean, scale, kappa, dof) if real else None
        super().__init__(len(sizes), num_components, max_components, alpha, categoricals, normals)
        self.num_values, self._imputes = sizes, missing == "impute"

    def check(self, batch: Batch) -> None:
        rows = self._rows(batch)
        limits = torch.tensor([size or 0 for size in self.num_values], device=rows.device)
        check_in_pieces(lambda piece: _check_values(piece, limits), rows)

    def predict_attribute(self, posterior: Draws, rows: object, attribute: int) -> Tensor:
        """One attribute of new rows, from those others that are not missing (equation 15).

        Args:
            posterior: A fit of this model.
            rows: `[rows, attributes]`. What they hold for this attribute is ignored.
            attribute: Its column.

        Returns:
            Its values' probabilities, `[rows, values]`, or a real one's mean, `[rows]`.

        Example:
            >>> import torch
            >>> from torchsmc import GibbsSampler
            >>> from torchsmc.models import LatentClassMixture
            >>> rows = torch.tensor([[0, 0, 0, 0]] * 30 + [[1, 1, 1, 1]] * 10)
            >>> model = LatentClassMixture([2, 2, 2, 2], num_components=2)
            >>> posterior = GibbsSampler(model, seed=0, progress=False).fit(rows)
            >>> model.predict_attribute(posterior, [[1, 1, 1, -1]], 3).argmax(1).tolist()
            [1]
        """
        count = len(self.num_values)
        if not -count <= operator.index(attribute) < count:
            cause = f"attribute must be from 0 to {count - 1}, got {attribute}"
            raise _NoSuchAttributeError(cause, parameter="attribute")
        with running(self):
            theta = self._predictive(posterior.draws)
            terms = self._pooled_table(theta, posterior.log_weights)
            values = self._by_attribute(theta)[attribute].flatten(0, 1).nan_to_num(0.0)
            hidden = self._read(rows)
            hidden[:, attribute] = torch.nan
            means = self._conditional_means(terms, values, hidden)
        return means if self.num_values[attribute] else means[:, 0]

    def impute(self, posterior: Draws, rows: object) -> Tensor:
        """The rows, with each gap's likeliest value, or a real one's mean, given the rest.

        The result is float64 if any attribute is real, and int64 otherwise.

        Args:
            posterior: A fit of this model.
            rows: `[rows, attributes]`, fitted or new.

        Example:
            >>> import torch
            >>> from torchsmc import GibbsSampler
            >>> from torchsmc.models import LatentClassMixture
            >>> rows = torch.tensor([[0, 0, 0, 0]] * 30 + [[1, 1, 1, 1]] * 10)
            >>> model = LatentClassMixture([2, 2, 2, 2], num_components=2)
            >>> posterior = GibbsSampler(model, seed=0, progress=False).fit(rows)
            >>> model.impute(posterior, [[0, -1, 0, 0], [1, 1, -1, 1]]).tolist()
            [[0, 0, 0, 0], [1, 1, 1, 1]]
        """
        with running(self):
            theta, filled = self._predictive(posterior.draws), self._read(rows)
            terms = self._pooled_table(theta, posterior.log_weights)
            parts = self._by_attribute(theta)
            values = torch.cat(parts, 2).flatten(0, 1).nan_to_num(0.0)
            coded = torch.tensor(list(map(bool, self.num_values)), device=self.device)
            gaps = filled.isnan() | (coded & (filled == _MISSING))
            for chosen in filter(len, gaps.any(1).nonzero()[:, 0].split(2**14)):
                means = self._conditional_means(terms, values, filled[chosen])
                columns = means.split([part.shape[2] for part in parts], 1)
                guesses = [
                    column.argmax(1).double() if size else column[:, 0]
                    for size, column in zip(self.num_values, columns, strict=True)
                ]
                filled[chosen] = torch.stack(guesses, 1).where(gaps[chosen], filled[chosen])
        return filled if self._normals else filled.long()

    def profiles(self, posterior: Draws) -> list[Tensor]:
        """For each attribute, the aligned classes' mean probabilities, `[classes, values]`.

        A real attribute has its mean, `[classes, 1]`. A draw counts by the class's weight in it,
        so a class that is often empty is not blurred by draws from the prior.

        Args:
            posterior: A fit of this model.

        Example:
            >>> import torch
            >>> from torchsmc import GibbsSampler
            >>> from torchsmc.models import LatentClassMixture
            >>> rows = torch.tensor([[0, 0, 0, 0]] * 30 + [[1, 1, 1, 1]] * 10)
            >>> model = LatentClassMixture([2, 2, 2, 2], num_components=2)
            >>> posterior = GibbsSampler(model, seed=0, progress=False).fit(rows)
            >>> sorted(model.profiles(posterior)[0].round().tolist())
            [[0.0, 1.0], [1.0, 0.0]]
        """
        theta = self._predictive(posterior.draws)
        shares = (theta["weights"].log() + posterior.log_weights[:, None]).softmax(0)[..., None]
        return [(shares * part).nansum(0) for part in self._by_attribute(theta)]

    def _by_attribute(self, theta: Theta) -> list[Tensor]:
        """Probabilities or a mean for each attribute, `[draws, classes, values or 1]`."""
        coded: list[Tensor] = []
        if self._categoricals:
            sizes = [size for size in self.num_values if size]
            coded += self._categoricals.probabilities(theta).split(sizes, 2)
        real = list(theta["means"].split(1, 2)) if self._normals else []
        return [(coded if size else real).pop(0) for size in self.num_values]

    def _conditional_means(self, terms: Tensor, values: Tensor, rows: Tensor) -> Tensor:
        return joined(linear.conditional_means(terms, values, self._feature_tiles(rows)), len(rows))

    def _read(self, rows: object) -> Tensor:
        return torch.cat([batch.double() for batch in read_in_order(rows, self)])

    def _prepare(self, batch: Batch) -> Batch:
        rows = self._rows(batch)
        if self._normals:
            return rows.double()
        return (rows.nan_to_num(_MISSING) if rows.is_floating_point() else rows).to(torch.int16)

    def _settings(self) -> Settings:
        settings = {"num_values": list(self.num_values), "imputes": self._imputes}
        return super()._settings() | settings


def _checked_sizes(num_values: Sequence[int | None]) -> tuple[int | None, ...]:
    try:
        sizes = tuple(None if size is None else operator.index(size) for size in num_values)
    except TypeError:
        raise ArgumentTypeError(
            "num_values must list a whole number or None for each attribute, such as [2] * 9, "
            f"got {brief(repr(num_values))}",
            kind="not-whole",
            parameter="num_values",
        ) from None
    if not sizes or not all(size is None or 1 <= size <= _MAX_VALUES for size in sizes):
        got = brief(sizes)
        raise ArgumentError(
            f"num_values must hold numbers from 1 to {_MAX_VALUES:,}, got {got}",
            kind="out-of-range",
            parameter="num_values",
        )
    return sizes


def _check_values(rows: Tensor, limits: Tensor) -> None:
    """`limits` is each column's number of values, or 0 if it is real."""
    values = rows if rows.is_signed() else rows.long()
    bad = (values < _MISSING) | (values >= limits)
    if values.is_floating_point():
        bad |= values.frac().abs() > 0
        refuse((values.double().abs() > 1e150) & (limits == 0), rows, "is infinite, or too large")
    if (bad := bad & (limits > 0)).any():
        limit = int(limits[bad.nonzero()[0, 1]])
        refuse(bad, rows, f"is not a code from 0 to {limit - 1}, or missing (-1)")
