"""A regression with one grouping, whose effects are integrated out."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchsmc.core.abilities import abilities_of, running
from torchsmc.core.arguments import whole_number
from torchsmc.core.model import Model, Settings, Theta
from torchsmc.core.protocols import ClosedFormFold, Expander
from torchsmc.core.reading import as_model_takes, open_stream
from torchsmc.core.space import Space
from torchsmc.data.batch import Batch, as_batch, count_bytes, is_array, leaves, refuse, take
from torchsmc.data.cursor import Cursor
from torchsmc.data.sparse import is_sparse
from torchsmc.data.store import RowStore
from torchsmc.errors import ArgumentError, DataError
from torchsmc.models.glm.base import GeneralizedLinearModel
from torchsmc.models.multilevel.checking import GroupSample, find_problems
from torchsmc.models.multilevel.expansion import GroupExpansion
from torchsmc.models.multilevel.group_rows import Groups, check_form
from torchsmc.models.multilevel.groups import (
    DEFAULT_SD_PRIOR,
    GroupEffects,
    count_effects,
    covariance_factor,
    group_columns,
)
from torchsmc.models.multilevel.joint import Fitted, with_joint
from torchsmc.models.multilevel.likelihoods import ByQuadrature, InClosedForm, choose_likelihood
from torchsmc.models.multilevel.model import MultilevelRegression
from torchsmc.models.multilevel.rows import (
    NEW_LEVEL,
    as_columns,
    check_groups,
    slope_columns,
    without_groups,
)
from torchsmc.problems import Problem, option
from torchsmc.runtime import resampling, rng

# By the number of effects. The finer of two rules that differ by this is far closer than that.
TOLERANCES = {1: 1e-5, 2: 3e-4, 3: 1e-3}
MAX_EFFECT_BYTES = 2**28
# The fewest draws of the effects that say anything about their spread.
_MIN_DRAWS = 16


class MarginalRegression(ClosedFormFold, Model):
    """A multilevel regression with one grouping, in which a whole group is one row.

    Each group's effects are integrated out: in closed form for `LinearRegression`, and otherwise by
    adaptive quadrature. So `ParticleFilter` can fit it, give its evidence, and `update` it with new
    groups. The parameters are those of `MultilevelRegression`, less the effects.

    The data are all rows at once, as `MultilevelRegression` takes them, or batches from `by_group`.
    All the rows of a group must come together. `predict` takes plain rows, and averages over the
    population of groups. For the groups that were seen, use `with_effects`.

    Args:
        regression: A built-in regression with one linear predictor.
        name: Of the grouping. "shop" adds the parameters `shop_sd` and any `shop_cor`.
        slopes: The columns whose slope varies. The closed form takes up to 64 effects.
            Quadrature takes three, and only one for `StudentRegression`.
        intercept: Whether the intercept varies. It is then the first effect.
        correlated: Whether the effects have correlations, with an LKJ(1) prior.
        sd_prior: For each effect's sd, or for all of them. The default is half-Student-t(3, 2.5).
        slopes_from: The part of the rows that has the slopes' columns: "x" or "z".
        tolerance: Each group gets finer rules until two agree to this many nats. The default is
            1e-5, 3e-4 or 1e-3, for one, two or three effects. A fit warns if that is too coarse.

    Example:
        >>> import torch, torchsmc
        >>> from torchsmc.models import LinearRegression, MarginalRegression
        >>> noise = torch.randn(2000, 2, generator=torch.Generator().manual_seed(0))
        >>> x, shop = noise[:, :1], torch.arange(2000) % 100
        >>> y = 2 * x[:, 0] + torch.linspace(-5, 5, 100)[shop] + noise[:, 1]
        >>> model = MarginalRegression(LinearRegression(1), "shop")
        >>> posterior = torchsmc.ParticleFilter(model, seed=0, progress=False).fit((x, shop, y))
        >>> round(posterior.mean["shop_sd"].item()), posterior.num_rows
        (3, 100)
        >>> model.with_effects(posterior, (x, shop, y), seed=0).joint.mean["shop"].shape
        torch.Size([100, 1])
    """

    def __init__(
        self,
        regression: GeneralizedLinearModel,
        name: str = "group",
        *,
        slopes: Sequence[int] = (),
        intercept: bool = True,
        correlated: bool = True,
        sd_prior: Distribution = DEFAULT_SD_PRIOR,
        slopes_from: str = "x",
        tolerance: float | None = None,
    ) -> None:
        effects = GroupEffects(2, slopes, intercept, correlated, sd_prior, slopes_from)
        population = MultilevelRegression(regression, {name: effects})
        super().__init__({k: prior for k, prior in population.priors.items() if k != name})
        #: The same model with its effects. Its levels are never used.
        self._population = population
        self._name, self._effects = name, effects
        size = count_effects(effects)
        tolerance = TOLERANCES.get(size, 1.0) if tolerance is None else tolerance
        self._likelihood = choose_likelihood(regression, name, size, tolerance)
        self._sample = GroupSample()
        self._anchor = abilities_of(regression).anchor.clone()
        self._place_priors()

    @property
    def regression(self) -> GeneralizedLinearModel:
        return self._population.regression

    def by_group(self, rows: object) -> dict[str, Tensor]:
        """A batch with one row for each group, in the order of their levels.

        Args:
            rows: `(x, groups, y)` in any order, or a dict that may also have "z", "weights" and
                "offset". `groups` holds whole numbers from 0, with or without gaps.
        """
        with torch.no_grad():
            columns = as_columns(as_model_takes(self._population, as_batch(rows)))
        if any(map(is_sparse, leaves(columns))):
            raise DataError(
                "a MarginalRegression takes no sparse columns",
                kind="sparse",
                remedy="Make them dense",
            )
        self.regression.check(without_groups(columns))
        levels, x = columns["groups"][:, 0], columns["x"]
        check_groups(
            columns | {"groups": torch.zeros_like(columns["groups"])}, self._population.groups
        )
        refuse((levels < 0) | (levels != levels.long()), levels, "is not a level from 0 up")
        ones = x.new_ones(len(x))
        z = group_columns(self._effects, slope_columns(self._effects, columns))
        parts = [x, z, columns.get("offset", 0 * ones), columns["y"], columns.get("weights", ones)]
        is_narrow = all(part.element_size() < 4 or part.dtype == torch.float32 for part in parts)
        dtype = torch.float32 if is_narrow else torch.float64
        records = torch.column_stack([part.to(dtype) for part in parts])
        groups, distinct = Groups.gathered(records, levels.long())
        return {"level": distinct, "rows": groups.packed()}

    def log_prob(self, theta: Theta, batch: Batch) -> Tensor:
        theta = {name: value.double() for name, value in theta.items()}
        return self._likelihood.log_prob(theta, self._prepare(batch))

    def predict(self, theta: Theta, x: Batch) -> Tensor:
        """The mean of y over all groups. `x` may be a dict of "x", "z" and "offset"."""
        return self._population.predict(*self._as_new(theta, x))

    def simulate(self, theta: Theta, x: Batch) -> Tensor:
        """A new y for each row, as if each were of a new group."""
        return self._population.simulate(*self._as_new(theta, x))

    def with_effects(
        self,
        posterior: Fitted,
        data: object,
        *,
        num_levels: int | None = None,
        seed: int | None = None,
        max_bytes: int = MAX_EFFECT_BYTES,
    ) -> Fitted:
        """The same posterior as that of a `MultilevelRegression`, with the effects in its `joint`.

        Each group's effects are drawn from their conditional, given a particle.

        Args:
            posterior: Of this model.
            data: Groups that it has absorbed. A level that is not among them counts as new.
            num_levels: By default, the highest level in `data` is the last.
            seed: Without one, each call differs.
            max_bytes: Of the effects. With many levels, there are fewer draws than particles.
        """
        generator = rng.make_generator(seed, self.device)
        with running(self):
            if num_levels is None:
                data = list(self._read(data))
                num_levels = max(2, 1 + max(int(batch["level"].max()) for batch in data))
            count = most_draws(num_levels, self._likelihood.size, max_bytes)
            count = min(count, len(posterior.log_weights))
            picks = resampling.systematic(posterior.log_weights.exp(), count, generator)
            theta = take(posterior.draws, picks)
            effects = self._draw_effects(theta, data, num_levels, generator)
        self._sample.forget()
        return with_joint(posterior, self._with_levels(num_levels), theta | {self._name: effects})

    def check(self, batch: Batch) -> None:
        widths = {"rows": self._likelihood.record_length}
        if isinstance(self._likelihood, InClosedForm):
            widths["moments"] = self._likelihood.moments_length
        check_form(batch, widths)
        super().check(batch)
        if isinstance(self._likelihood, ByQuadrature):
            self._sample.meet(self._likelihood.groups(batch), batch["level"])

    def expander(
        self, space: Space, centre: Tensor, factor: Tensor | None, directions: Tensor | None = None
    ) -> Expander:
        return partial(GroupExpansion, space, self._likelihood, centre, factor)

    def concave_block(self) -> int | None:
        """Integrating keeps a likelihood log-concave (Prékopa). Where the sds give it a second
        mode, `_warnings` says so. A closed form is cheap enough for the filter's own search.
        """
        is_costly = isinstance(self._likelihood, ByQuadrature)
        return self.regression.concave_block() if is_costly else None

    def _as_data(self, data: object) -> object:
        self._sample.forget()
        if isinstance(data, RowStore) and data.num_rows:  # a resumed run may check no other
            self.check(data.read(slice(0, _first_groups(data))))
        is_plain = isinstance(data, tuple) and len(data) == 3 and all(map(is_array, data))
        return (
            self.by_group(data) if is_plain or (isinstance(data, Mapping) and "y" in data) else data
        )

    def _prepare(self, batch: Batch) -> Batch:
        return self._likelihood.prepare(batch)

    def _working_dtype(self, batch: Batch) -> torch.dtype:
        return torch.float64

    def _warnings(self, theta: Theta, log_weights: Tensor, num_rows: int) -> list[Problem]:
        likelihood, sample = self._likelihood, self._sample.hand_over(self._likelihood.size)
        if sample is None or not isinstance(likelihood, ByQuadrature):
            return []
        return list(find_problems(Space(self), likelihood, sample, theta, log_weights, num_rows))

    def _settings(self) -> Settings:
        return abilities_of(self._population).settings()

    def _simulate_mean(self, theta: Theta, x: Batch) -> Tensor:
        if abilities_of(self).users.predict:
            return self.predict(theta, x)
        return abilities_of(self._population).simulate_mean(*self._as_new(theta, x))

    def _averages(
        self, theta: Theta, weights: Tensor, tiles: Iterable[Batch]
    ) -> Iterator[Tensor] | None:
        new = (self._as_new(theta, tile)[1] for tile in tiles)
        return abilities_of(self._population).averages(self._without_levels(theta), weights, new)

    def _as_new(self, theta: Theta, x: Batch) -> tuple[Theta, dict[str, Tensor]]:
        columns = dict(x) if isinstance(x, Mapping) else {"x": x}
        if "groups" in columns or not isinstance(columns.get("x"), Tensor):
            raise DataError(
                "predict takes x alone, and averages over all groups",
                kind="needs-effects",
                remedy="For the groups that were seen, call it on "
                "model.with_effects(posterior, data)",
            )
        new = torch.full((len(columns["x"]),), NEW_LEVEL, device=columns["x"].device)
        return self._without_levels(theta), {**columns, "groups": new}

    def _without_levels(self, theta: Theta) -> Theta:
        """As the population's, whose effects are never read."""
        return theta | {self._name: torch.zeros_like(theta[f"{self._name}_sd"])[:, None]}

    def _read(self, data: object) -> Iterator[Batch]:
        """A stream bounds the bytes of all its steps but the first, which is therefore short."""
        stream = open_stream(data, self, Cursor())
        stream.open()
        while batches := stream.take(stream.block_rows if stream.cursor.taken else 1):
            yield from batches
        if not stream.cursor.taken:
            raise DataError("the data have no rows", kind="no-rows")

    def _with_levels(self, num_levels: int) -> MultilevelRegression:
        effects = replace(self._effects, num_levels=num_levels)
        return MultilevelRegression(self.regression, {self._name: effects}).to(self.device)

    def _draw_effects(
        self, theta: Theta, data: object, num_levels: int, generator: torch.Generator
    ) -> Tensor:
        """`[draws, levels, effects]`."""
        factor = covariance_factor(theta, self._name)
        effects = factor.new_empty(len(factor), num_levels, factor.shape[1], dtype=torch.float32)
        counts = torch.zeros(num_levels, dtype=torch.int64, device=self.device)
        for batch in self._read(data):
            levels = batch["level"]
            if levels.max() >= num_levels:
                raise DataError(
                    f"level {int(levels.max()):,} needs more than {num_levels:,} levels",
                    kind="unknown-level",
                    parameter="num_levels",
                )
            if (counts.index_add_(0, levels, torch.ones_like(levels))[levels] > 1).any():
                raise DataError(
                    f"level {int(counts.argmax()):,} comes as several groups",
                    kind="split-group",
                    remedy="All its rows must go through one call of by_group()",
                )
            for tile in self._tiles(len(factor), batch):
                effects[:, tile["level"]] = self._likelihood.draw(theta, tile, generator)
        for unseen in (counts == 0).nonzero()[:, 0].split(2**20 // len(factor) + 1):
            white = rng.normal((len(factor), len(unseen), factor.shape[1]), generator)
            effects[:, unseen] = (white @ factor.mT).float()
        return effects


def most_draws(num_levels: int, size: int, max_bytes: int) -> int:
    """Of `size` effects for each level. It refuses too few."""
    count = whole_number("max_bytes", max_bytes, 1) // (4 * num_levels * size)
    if count < _MIN_DRAWS:
        raise ArgumentError(
            f"{_MIN_DRAWS} draws for {num_levels:,} levels take more than {max_bytes:,} bytes",
            kind="too-many-levels",
            parameter="max_bytes",
            remedy=f"Raise {option('max_bytes')}, or see that the levels are numbered with no gaps",
        )
    return count


def _first_groups(store: RowStore) -> int:
    """About a megabyte of them."""
    return min(store.num_rows, 1 + 2**20 // count_bytes(store.read(slice(0, 1))))
