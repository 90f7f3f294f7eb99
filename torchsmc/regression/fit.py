"""A regression on a table, in the user's names and units."""

import math
from collections.abc import Iterator, Mapping
from contextlib import closing
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchsmc.errors import CheckpointError, warn
from torchsmc.regression import changes, export, predictions
from torchsmc.regression.checking.run import check_table
from torchsmc.regression.checks import model_problems
from torchsmc.regression.coefficients import in_user_units
from torchsmc.regression.dataset import TableDataset
from torchsmc.regression.design import Design
from torchsmc.regression.groups.effects import Effects, find_grouping
from torchsmc.regression.groups.filtering import GroupFilter
from torchsmc.regression.loo import table_loo
from torchsmc.regression.observed import ObservedRows
from torchsmc.regression.origin import Origin
from torchsmc.regression.priors import Priors, build_model, choose_priors
from torchsmc.regression.samplers import (
    NO_UPDATES,
    choose_sampler,
    draw_prior,
    make_chains,
    make_filter,
    run_sampler,
    split_options,
)
from torchsmc.regression.summary import coefficients, summarise
from torchsmc.results.checks.result import Check
from torchsmc.results.loo.fitted import Size
from torchsmc.results.loo.result import Loo
from torchsmc.results.posterior import Posterior
from torchsmc.runtime import storage
from torchsmc.smc.filter import ParticleFilter
from torchsmc.tables.cells import show
from torchsmc.tables.options import PRIOR_SCALE, Reading

_KIND = "TableFit"
APPROXIMATE = (
    "the updated posterior is approximate, since a summary stood in for the earlier rows. For an "
    "exact one, fit all the rows together"
)


@dataclass(eq=False, repr=False)
class TableFit:
    """A posterior, with the encoding that ties it to a table's columns.

    Get one from `regress`, `TableFit.fit` or `TableFit.load`.

    Example:
        >>> from torchsmc import TableFit
        >>> from torchsmc.data import TableDataset
        >>> with open("flats.csv", "w") as file:
        ...     print("size,price", file=file)
        ...     for size in range(30, 130):
        ...         print(size, 2.0 * size + size % 3 / 2, sep=",", file=file)
        >>> fit = TableFit.fit(TableDataset("flats.csv", "price"), seed=0, progress=False)
        >>> round(fit.coefficients["size"]["mean"], 1)
        2.0
    """

    #: Of the standardised model. `coefficients` and `named` are in the user's units.
    posterior: Posterior
    num_dropped: int
    #: What the reader dropped or guessed, and any warnings about the fit.
    notes: list[str]
    _design: Design
    _priors: Priors
    _total_weight: float
    #: Of each table that was absorbed, to notice one that comes twice.
    _checksums: list[int | None] = field(default_factory=list)
    #: The filter's checkpoint, which `update` needs, and whether it came from a file.
    _filter: dict[str, Any] | None = None
    _is_saved_updatable: bool = False
    _origin: Origin = field(default_factory=Origin)

    @classmethod
    def fit(
        cls,
        table: TableDataset,
        *,
        prior_scale: float = PRIOR_SCALE,
        priors: Mapping[str, Distribution | str] | None = None,
        sampler: str | None = None,
        prior_only: bool = False,
        device: torch.device | str = "cpu",
        **options: Any,
    ) -> "TableFit":
        """Run `ParticleFilter(model, **options)`, from its `checkpoint` if that exists.

        A formula with group terms runs `GibbsSampler` instead, and takes the options of its `fit`,
        unless `sampler` is "filter". Standardised coefficients have N(0, prior_scale) priors. That
        of the intercept is centred on the mean of the target. `priors` and `prior_only` are as for
        `regress`.
        """
        if not 0 < prior_scale < math.inf:
            raise ValueError(f"the prior scale must be positive, got {prior_scale}")
        design, chosen = choose_priors(table._design, prior_scale, priors or {})
        notes, rows, manifest = list(table.notes), table._under(design), table._manifest
        kind, state = choose_sampler(sampler, len(design.blocks), options), None
        if prior_only:
            posterior, ignored = (
                draw_prior(build_model(design, chosen).to(device), options),
                list[str](),
            )
        elif kind is ParticleFilter and design.blocks:
            posterior, state, ignored = GroupFilter(rows, chosen, device, options, notes).fit()
        else:
            make = make_filter if kind is ParticleFilter else make_chains
            runner = make(build_model(design, chosen).to(device), design, options, notes)
            posterior, ignored = run_sampler(runner, rows, options)
            state = runner.state_dict() if isinstance(runner, ParticleFilter) else None
        for problem in [
            *ignored,
            *([] if prior_only else model_problems(posterior, rows, prior_scale)),
        ]:
            notes.append(problem)
            warn(problem)
        totals = manifest.total_weight, [manifest.checksum]
        return cls(
            posterior,
            table.num_dropped,
            notes,
            design,
            chosen,
            *totals,
            state,
            _origin=table._origin,
        )

    def update(self, data: Any, **options: Any) -> "TableFit":
        """A new fit that has also absorbed `data`, without the earlier rows. It is approximate.

        This fit stays as it is. One that was loaded must have been saved as `updatable`.

        Args:
            data: New rows only, as a frame, a dict of columns or paths. They are encoded as the
                first ones were, so a new level is an error. With a group term, every group must be
                new, and come with all its rows.
            options: Those of `TableDataset` for reading, and of `ParticleFilter`, such as
                `progress`. The fit keeps its own particles and random state.
        """
        self._refuse_without_filter()
        if self._filter is None:
            raise CheckpointError(
                "this fit was saved without what an update needs, which includes some of its "
                "rows. Fit it again with --updatable, or save it with updatable=True"
            )
        reading, options = split_options(options)
        choose_sampler("filter", len(self._design.blocks), options)
        notes, model = list(self.notes), self.posterior.model
        like = replace(self, _design=replace(self._design, is_growing=bool(self._design.blocks)))
        with closing(TableDataset(data, like=like, **reading)) as table:
            design, manifest = table._design, table._manifest
            if design.blocks:
                sampler = GroupFilter(table, self._priors, model.device, options, notes)
                posterior, state, _ = sampler.update(self.posterior, self._filter, self._design)
            else:
                plain = make_filter(model, design, options, notes)
                plain.load_state_dict(self._filter)
                posterior, state = plain.update(table._under(design)), plain.state_dict()
        notes += table.notes
        for problem in self._update_problems(manifest.checksum, options.get("num_particles")):
            notes.append(problem)
            warn(problem)
        notes += [] if posterior.exact else [APPROXIMATE]
        return replace(
            self,
            posterior=posterior,
            num_dropped=self.num_dropped + table.num_dropped,
            notes=list(dict.fromkeys(notes)),
            _design=design,
            _total_weight=self._total_weight + manifest.total_weight,
            _origin=Origin(),
            _checksums=[*self._checksums, manifest.checksum],
            _filter=state,
        )

    def _refuse_without_filter(self) -> None:
        if self.posterior.num_chains:
            raise CheckpointError(NO_UPDATES)
        if not self.posterior.num_rows:
            raise CheckpointError("a fit of the prior alone cannot be updated: fit the rows afresh")

    def _update_problems(self, checksum: int | None, num_particles: int | None) -> Iterator[str]:
        if checksum in self._checksums:
            yield "the fit had already absorbed these very rows, so they now count twice"
        if self._design.unvarying:
            yield (
                f"the update ignores {show(self._design.unvarying)}, which never varied in the "
                "first rows. If it varies now, fit all the rows together"
            )
        if num_particles not in (None, kept := len(self.posterior.log_weights)):
            yield f"an update keeps the fit's {kept:,} particles, so num_particles was ignored"

    @property
    def log_evidence(self) -> float:
        """Of the target in its own units. NaN for a fit by chains."""
        return self.posterior.log_evidence + self._design.log_jacobian(self._total_weight)

    @property
    def classes(self) -> list[str]:
        """The levels of an ordinal or multinomial target, in the order of `predict`'s columns."""
        return self._design.classes

    @cached_property
    def named(self) -> Posterior:
        """The draws by name and in the user's units, for `quantile`, `to_arviz` and plots."""
        named = in_user_units(self._design, self.posterior)
        named.log_evidence = self.log_evidence
        return named

    @property
    def coefficients(self) -> dict[str, dict[str, float]]:
        """By name: `mean`, `sd`, the `lower` and `upper` ends of a 95% interval, and `mcse`."""
        return coefficients(self.named)

    def effects(self, group: str) -> Effects:
        """How far each level of a grouping departs from the coefficients, in the table's units.

        It is a read-only mapping from a level's label, then from "intercept" or a slope's name,
        to the `mean`, `sd`, `mcse`, and the `lower` and `upper` ends of a 95% interval. Its
        `to_columns()` gives the same for a data frame.

        Args:
            group: As the formula has it, such as "shop" or "region:shop".

        Example:
            >>> import numpy as np, torchsmc
            >>> shop, noise = np.arange(600) % 21, np.random.default_rng(0).normal(0, 0.5, 600)
            >>> rows = {"shop": shop, "sales": 50 + shop + noise}
            >>> fit = torchsmc.regress("sales ~ (1 | shop)", rows, seed=0, progress=False)
            >>> effects = fit.effects("shop")
            >>> round(effects["20"]["intercept"]["mean"] - effects["0"]["intercept"]["mean"])
            20
            >>> list(effects.to_columns())
            ['level', 'effect', 'mean', 'sd', 'mcse', 'lower', 'upper']
        """
        grouping = find_grouping(self._design, group)
        if grouping.name not in self._effects:
            self._effects[grouping.name] = Effects(self._design, self.posterior, grouping)
        return self._effects[grouping.name]

    @cached_property
    def _effects(self) -> dict[str, Effects]:
        """Kept, since a loop over levels may ask for them each time."""
        return {}

    def summary(self) -> str:
        """The coefficients as a table to print, with the reference levels and the priors."""
        priors = self._priors.describe(self._design, self.posterior.model)
        return summarise(self.named, self._design, priors, self.num_dropped, self._total_weight)

    def predict(self, paths: Any, *, progress: bool = False, **reading: Any) -> Tensor:
        """The posterior mean of the target for each row, in order: `[rows]` on the CPU.

        That is a probability for the logistic, probit and binomial families, and
        `[rows, classes]` for the ordinal and multinomial. A row that a fit would drop gives NaN.
        A grouping's known level brings its effects, and a new one the average over all levels
        that there could be.

        Args:
            paths: Files, a frame or a dict of columns.
            progress: Whether to show a progress bar.
            reading: The options of `TableDataset` from `delimiter` to `date_order`.
        """
        given = self._design, self.posterior, paths, Reading(**reading)
        return predictions.Predictions(*given, progress=progress).whole()[0]

    def predict_interval(
        self,
        data: Any,
        interval: float = 0.95,
        *,
        of: str = "outcome",
        progress: bool = False,
        **reading: Any,
    ) -> tuple[Tensor, Tensor]:
        """The lower and upper ends of each row's central interval, in order and on the CPU.

        A new level's interval includes the spread between levels. A row that a fit would drop
        gives NaN. `data`, `progress` and `reading` are as for `predict`.

        Args:
            interval: The share that it holds, or for a discrete outcome at least holds.
            of: "outcome" for what `simulate` draws, or "mean" for what `predict` gives.
        """
        given = self._design, self.posterior, data, Reading(**reading)
        lower, upper = predictions.Predictions(
            *given, progress=progress, interval=interval, of=of, with_means=False
        ).whole()
        return lower, upper

    def simulate(
        self,
        data: Any,
        num_draws: int,
        *,
        seed: int | None = None,
        progress: bool = False,
        **reading: Any,
    ) -> Tensor:
        """New outcomes for each row, in order: `[draws, rows]` in float64 on the CPU.

        They are 0 or 1 for a binary target, successes for a binomial one, uncensored times for a
        Weibull one, and places in `classes` for classes. The rows of a new level share its effects.
        `data`, `progress`, `reading` and the rows that give NaN are as for `predict`.

        Args:
            num_draws: Each uses one draw of the parameters for all the rows.
            seed: Without one, each call differs.
        """
        given = self._design, self.posterior, data, Reading(**reading)
        return predictions.simulate(*given, num_draws, seed, progress)

    def loo(self, data: Any, *, progress: bool = True, **reading: Any) -> Loo:
        """As `Posterior.loo`, in the target's units and on the CPU. A dropped row gives NaN.

        Args:
            data: The rows that were fitted, as files, a frame or a dict of columns.
            progress: Whether to show a progress bar.
            reading: The options of `TableDataset` from `delimiter` to `date_order`.

        Example:
            >>> import numpy as np, torchsmc
            >>> x, noise = np.random.default_rng(0).normal(size=(2, 500))
            >>> rows = {"x": x, "y": x + noise}
            >>> round(torchsmc.regress("y ~ x", rows, seed=0, progress=False).loo(rows).p_eff)
            3
        """
        return table_loo(self.posterior, self._observed(data, reading, progress))

    def to_arviz(self, data: Any = None, *, progress: bool = False, **reading: Any) -> Any:
        """As `Posterior.to_arviz`, in the table's names and units. The arguments are as for `loo`.

        The posterior has `coefficients`, each other parameter by its name, and `effects(g)` for a
        grouping g. Their coordinates are the names of the coefficients, classes and levels.
        """
        rows = None if data is None else self._observed(data, reading, progress)
        return export.to_arviz(self._design, self.posterior, self.log_evidence, rows)

    def _observed(self, data: Any, reading: dict[str, Any], progress: bool) -> ObservedRows:
        fitted = Size(self.posterior.num_rows, self._total_weight), self._checksums
        return ObservedRows(self._design, data, Reading(**reading), progress, *fitted)

    def check(
        self, data: Any, *, seed: int | None = 0, progress: bool = True, **reading: Any
    ) -> Check:
        """What is wrong with the model, and what to change. Print it, or plot it.

        It looks for missing curves and groupings, a wrong average, overdispersion, excess zeros
        and heavy tails, in a random sample of at most 50,000 rows. Each of its `findings` has a
        `kind`, a `column`, a `problem` and a `remedy`.

        Args:
            data: Fitted rows or new ones, as files, a frame or a dict of columns. Those that the
                formula leaves out are tried as groupings.
            seed: Of the sample and the simulations.
            progress: Whether to show a progress bar.
            reading: The options of `TableDataset` from `delimiter` to `date_order`.

        Example:
            >>> import numpy as np, torchsmc
            >>> x, noise = np.random.default_rng(0).normal(size=(2, 500))
            >>> rows = {"x": x, "y": x**2 + noise}
            >>> check = torchsmc.regress("y ~ x", rows, seed=0, progress=False).check(rows)
            >>> check.findings[0].remedy
            'Its effect is nonlinear: try bs(x, df=5) in the formula'
        """
        return check_table(self._design, self.posterior, data, Reading(**reading), seed, progress)

    def effect_of(
        self,
        column: str,
        data: Any = None,
        *,
        step: float | None = None,
        between: tuple[Any, Any] | None = None,
        interval: float = 0.95,
        progress: bool = False,
        **reading: Any,
    ) -> dict[str, dict[str, float]]:
        """The average change in `predict` when a column changes, through all the terms that use it.

        The result has the form of `coefficients`, with one name for a number, and one for each
        level but the first. Rows count by the fit's weights, and keep their groups.

        Args:
            column: A column of the table, and not a term.
            data: The rows to average over. The default is the fitted ones, read again from the
                same frame or files. A fit that was loaded or updated needs them.
            step: What is added to a number, or in days to a date. The default is 1, and a column
                of zeros and ones goes from 0 to 1.
            between: Two values. Every row goes from the first to the second.
            interval: The share between `lower` and `upper`.
            progress: Whether to show a progress bar.
            reading: For `data`, as in `predict`.

        Example:
            >>> import numpy as np, torchsmc
            >>> size, noise = np.linspace(0, 10, 500), np.random.default_rng(0).normal(size=500)
            >>> rows = {"size": size, "price": size**2 + noise}
            >>> fit = torchsmc.regress("price ~ size + I(size^2)", rows, seed=0, progress=False)
            >>> round(fit.effect_of("size")["size"]["mean"])
            11
        """
        question = changes.Question(column, step, between, interval)
        rows: tuple[Any, Reading, int | None] = data, Reading(**reading), None
        if data is None:
            if self._origin.data is None:
                raise ValueError(changes.NO_ROWS)
            rows = self._origin.data, replace(self._origin.reading, **reading), self._checksums[0]
        return changes.effect_of(self._design, self.posterior, question, *rows, progress)

    def save(self, path: storage.PathLike, *, updatable: bool | None = None) -> None:
        """Write the fit atomically. It holds level names, and no rows unless it is `updatable`.

        Args:
            updatable: Also keep what `update` needs, which includes some of the encoded rows. By
                default only a fit that was loaded with it keeps it.
        """
        if updatable and self._filter is None:
            self._refuse_without_filter()
            raise CheckpointError("this fit was loaded without what an update needs")
        keeps_filter = self._is_saved_updatable if updatable is None else updatable
        contents = {
            "posterior": self.posterior.state_dict(),
            "design": self._design.state(),
            "prior": asdict(self._priors),
            "num_dropped": self.num_dropped,
            "notes": self.notes,
            "total_weight": self._total_weight,
            "checksums": self._checksums,
            "filter": self._filter if keeps_filter else None,
        }
        storage.write(storage.stamp(_KIND, contents), path)

    @classmethod
    def load(cls, path: storage.PathLike, device: torch.device | str = "cpu") -> "TableFit":
        """Open what `save` or `torchsmc fit --out` wrote."""
        state = storage.read(path)
        try:
            storage.check_stamp(state, _KIND)
        except CheckpointError as error:
            raise CheckpointError(f"{path}: {error}") from None
        design, priors = Design.from_state(state["design"]), Priors(**state["prior"])
        model = build_model(design, priors).to(device)
        posterior = Posterior.from_state_dict(state["posterior"], model)
        # Format 1 has none of these.
        totals = state.get("total_weight", posterior.num_rows), state.get("checksums", [])
        saved = state.get("filter"), state.get("filter") is not None
        return cls(posterior, state["num_dropped"], state["notes"], design, priors, *totals, *saved)

    def __repr__(self) -> str:
        return self.summary()
