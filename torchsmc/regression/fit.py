"""A regression on a table, in the user's names and units."""

from collections.abc import Mapping
from dataclasses import asdict
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchsmc.core.model import Model
from torchsmc.errors import ArgumentError, CheckpointError
from torchsmc.problems import Problem
from torchsmc.regression import averages, changes, export, predictions, runs
from torchsmc.regression.cells import By
from torchsmc.regression.checking.run import check_table
from torchsmc.regression.dataset import TableDataset, origin_of
from torchsmc.regression.design import Design, design_of
from torchsmc.regression.distributions import Priors
from torchsmc.regression.groups.effects import Effects, find_grouping
from torchsmc.regression.groups.population import for_population
from torchsmc.regression.loo import table_loo
from torchsmc.regression.observed import ObservedRows
from torchsmc.regression.origin import Origin
from torchsmc.regression.priors import build_model, describe_priors
from torchsmc.regression.samplers import Wishes
from torchsmc.regression.summary import coefficients, exponentiated, summarise
from torchsmc.results.checks.result import Check
from torchsmc.results.loo.result import Loo
from torchsmc.results.posterior import Posterior, generator_for, with_draws
from torchsmc.runtime import storage
from torchsmc.tables.files import TableData
from torchsmc.tables.options import PRIOR_SCALE, Reading, reading_from

_KIND = "TableFit"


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
    _predictions, _simulate = predictions.Predictions, staticmethod(predictions.simulate)

    def __init__(
        self, run: runs.TableRun, origin: Origin | None = None, is_saved_updatable: bool = False
    ) -> None:
        self.posterior, self.num_dropped = run.posterior, run.num_dropped
        self.notes = list(map(str, run.problems))
        self._run, self._design, self._origin = run, run.design, origin or Origin()
        self._is_saved_updatable = is_saved_updatable
        #: Kept, since a loop over levels may ask for them each time.
        self._effects: dict[str, Effects] = {}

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
        wishes = Wishes(prior_scale, priors, sampler, prior_only, device)
        return cls(runs.first_run(table, wishes, options), origin_of(table))

    def update(self, data: TableData, discount: float = 1.0, **options: Any) -> "TableFit":
        """A new fit that has also absorbed `data`, without the earlier rows.

        It is approximate, unless it is linear. This fit stays as it is. One that was loaded
        must have been saved as `updatable`.

        Args:
            data: New rows only, as a frame, a dict of columns or paths. They are encoded as the
                first ones were, so only a grouping may have new levels. After `sampler="filter"`,
                every group must be new, and come with all its rows.
            discount: First multiplies the earlier rows' log-likelihood, and not the prior. After
                one below 1, `verify` and `loo` refuse.
            options: Those of `TableDataset` for reading, and of `ParticleFilter`, such as
                `progress`. The fit keeps its own particles and random state.
        """
        return type(self)(
            runs.updated(self._run, data, discount, options), None, self._is_saved_updatable
        )

    def verify(self, data: TableData, **options: Any) -> "TableFit":
        """A new fit that is exact again after updates, by a pass over all the rows.

        Args:
            data: The first rows and those of every update, in any order.
            options: As for `update`.
        """
        return type(self)(runs.verified(self._run, data, options), None, self._is_saved_updatable)

    @property
    def log_evidence(self) -> float:
        """Of the target in its own units. NaN for a fit by chains."""
        return self.posterior.log_evidence + self._design.log_jacobian(self._run.total_weight)

    @property
    def classes(self) -> list[str]:
        """The levels of an ordinal or multinomial target, in the order of `predict`'s columns."""
        return self._design.classes

    @cached_property
    def named(self) -> Posterior:
        """The draws by name and in the user's units, for `quantile`, `to_arviz` and plots."""
        named = with_draws(self.posterior, self._design.lines(self.posterior.draws))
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

    def summary(self, interval: float = 0.95, *, exponentiate: bool = False) -> str:
        """The coefficients as a table to print, with the reference levels and the priors.

        Args:
            interval: The share between the two ends that it shows.
            exponentiate: Show `exp(x)`, a ratio of rates, amounts or odds, for each coefficient
                that is the log of one. Its mean and sd are those of the exponentiated draws.
        """
        priors = describe_priors(self._design, self._run.priors)
        totals = self.num_dropped, self._run.total_weight
        return summarise(lines_of(self, exponentiate), self._design, priors, *totals, interval)

    def predict(
        self,
        paths: TableData,
        *,
        population: bool = False,
        progress: bool = False,
        **reading: object,
    ) -> Tensor:
        """The posterior mean of the target for each row, in order: `[rows]` on the CPU.

        That is a probability for the logistic, probit and binomial families, and
        `[rows, classes]` for the ordinal and multinomial. A row that a fit would drop gives NaN.
        A grouping's known level brings its effects, and a new one the average over all levels
        that there could be.

        Args:
            paths: Files, a frame or a dict of columns.
            population: Set all group effects to zero. The groupings' columns are then not needed.
            progress: Whether to show a progress bar.
            reading: The options of `TableDataset` from `delimiter` to `date_order`.
        """
        given = *asked(self, population), paths, reading_from(reading)
        return self._predictions(*given, progress=progress).whole()[0]

    def predict_interval(
        self,
        data: TableData,
        interval: float = 0.95,
        *,
        of: str = "outcome",
        population: bool = False,
        progress: bool = False,
        **reading: object,
    ) -> tuple[Tensor, Tensor]:
        """The lower and upper ends of each row's central interval, in order and on the CPU.

        A new level's interval includes the spread between levels. A row that a fit would drop
        gives NaN. `data`, `population`, `progress` and `reading` are as for `predict`.

        Args:
            interval: The share that it holds, or for a discrete outcome at least holds.
            of: "outcome" for a new y, "mean" for what `predict` gives, or a parameter of the
                family, such as "sigma".
        """
        given = *asked(self, population), data, reading_from(reading)
        lower, upper = self._predictions(
            *given, progress=progress, interval=interval, of=of, with_means=False
        ).whole()
        return lower, upper

    def simulate(
        self,
        data: TableData,
        num_draws: int,
        *,
        of: str = "outcome",
        population: bool = False,
        seed: int | None = None,
        progress: bool = False,
        **reading: object,
    ) -> Tensor:
        """New outcomes for each row, in order: `[draws, rows]` in float64 on the CPU.

        They are 0 or 1 for a binary target, successes for a binomial one, uncensored times for a
        Weibull one, and places in `classes` for classes. The rows of a new level share its effects.
        `data`, `population`, `progress`, `reading` and the rows that give NaN are as for `predict`.

        Args:
            num_draws: Each uses one draw of the parameters for all the rows.
            of: As for `predict_interval`. Where `predict` has an axis of classes, so has "mean".
            seed: Without one, each call differs.
        """
        given = *asked(self, population), data, reading_from(reading)
        generator = generator_for(self.posterior, seed)
        return self._simulate(*given, num_draws, of, generator, progress)[0]

    def average(
        self,
        data: TableData,
        by: By = None,
        weights: str | None = None,
        *,
        population: bool = False,
        progress: bool = False,
        **reading: object,
    ) -> Posterior:
        """The posterior of the mean prediction over a table's rows, as in post-stratification.

        Its one name is "average", or with `by` it has one for each cell, such as "town[Oslo]".
        With classes they come once for each, as in "high: town[Oslo]". The rows of a new level
        share its effects. `data`, `population`, `progress` and `reading` are as for `predict`.

        Args:
            by: A column or a list of them, which the formula need not use.
            weights: A column that says how much each row counts. Without one, all count the same.

        Example:
            >>> import numpy as np, torchsmc
            >>> age, noise = np.linspace(20, 60, 500), np.random.default_rng(0).normal(size=500)
            >>> rows = {"age": age, "pay": 2 * age + noise}
            >>> fit = torchsmc.regress("pay ~ age", rows, seed=0, progress=False)
            >>> census = {"age": [20, 60, 30], "town": ["a", "a", "b"], "people": [3, 1, 5]}
            >>> {k: round(float(v)) for k, v in fit.average(census, "town", "people").mean.items()}
            {'town[a]': 60, 'town[b]': 60}
        """
        given = *asked(self, population), data, reading_from(reading)
        return averages.average(*given, by, weights, progress)[0]

    def loo(self, data: TableData, *, progress: bool = True, **reading: object) -> Loo:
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

    def to_arviz(self, data: TableData = None, *, progress: bool = False, **reading: object) -> Any:
        """As `Posterior.to_arviz`, in the table's names and units. The arguments are as for `loo`.

        The posterior has `coefficients`, each other parameter by its name, and `effects(g)` for a
        grouping g. Their coordinates are the names of the coefficients, classes and levels.
        """
        rows = None if data is None else self._observed(data, reading, progress)
        return export.to_arviz(self._design, self.posterior, self.log_evidence, rows)

    def _observed(
        self, data: TableData, reading: Mapping[str, object], progress: bool
    ) -> ObservedRows:
        return ObservedRows(self._run, data, reading_from(reading), progress)

    def check(
        self, data: TableData, *, seed: int | None = 0, progress: bool = True, **reading: object
    ) -> Check:
        """What is wrong with the model, and what to change. Print it, or plot it.

        It looks for missing curves and groupings, a wrong average, overdispersion, a spread that
        changes, excess zeros and heavy tails, in a random sample of at most 50,000 rows. Each of
        its `findings` has a `kind`, a `column`, a `problem` and a `remedy`.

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
            'Its effect is nonlinear: try s(x) in the formula'
        """
        return check_table(
            self._design, self.posterior, data, reading_from(reading), seed, progress
        )

    def effect_of(
        self,
        column: str,
        data: TableData = None,
        *,
        by: By = None,
        ratio: bool = False,
        step: float | None = None,
        between: tuple[float | str, float | str] | None = None,
        interval: float = 0.95,
        progress: bool = False,
        **reading: object,
    ) -> changes.Changes:
        """The average change in `predict` when a column changes, through all the terms that use it.

        The result has the form of `coefficients`, with one name for a number, and one for each
        level but the first. It prints as a table, and its `posterior` has the draws. Rows count by
        the fit's weights, and keep their groups.

        Args:
            column: A column of the table, and not a term.
            data: The rows to average over. The default is the fitted ones, read again from the
                same frame or files. A fit that was loaded or updated needs them.
            by: A column or a list of them. Each of their cells gets an average of its own, with
                a name such as "price | town[Oslo]".
            ratio: Divide the average after the change by that before it, and do not subtract.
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
        question = changes.Question(column, step, between, interval, by, ratio)
        rows: tuple[object, Reading, int | None] = data, reading_from(reading), None
        if data is None:
            if self._origin.data is None:
                raise ArgumentError(changes.NO_ROWS)
            rows = (
                self._origin.data,
                reading_from(reading, self._origin.reading),
                self._run.checksums[0],
            )
        return changes.effect_of(self._design, self.posterior, question, *rows, progress)[0]

    def save(self, path: storage.PathLike, *, updatable: bool | None = None) -> None:
        """Write the fit atomically. It holds level names, and no rows unless it is `updatable`.

        Args:
            updatable: Also keep what `update` needs, which includes some of the encoded rows. By
                default only a fit that was loaded with it keeps it.
        """
        run = self._run
        if updatable and run.state is None:
            run.require_filter()
            cause = "this fit was loaded without what an update needs"
            raise CheckpointError(cause, kind="not-updatable")
        keeps_filter = self._is_saved_updatable if updatable is None else updatable
        known = {str(problem): problem.saved() for problem in run.problems}
        contents = {
            "posterior": self.posterior.state_dict(),
            "design": run.design.state(),
            "prior": asdict(run.priors),
            "num_dropped": self.num_dropped,
            "notes": [known.get(note, note) for note in self.notes],
            "total_weight": run.total_weight,
            "checksums": run.checksums,
            "filter": run.state if keeps_filter else None,
        }
        storage.write(storage.stamp(_KIND, contents), path)

    @classmethod
    def load(cls, path: storage.PathLike, device: torch.device | str = "cpu") -> "TableFit":
        """Open what `save` or `torchsmc fit --out` wrote."""
        state = storage.read(path)
        try:
            storage.check_stamp(state, _KIND)
        except CheckpointError as error:
            raise CheckpointError(error.problem.after(f"{path}: ")) from None
        from torchsmc.regression.series.fit import SeriesFit  # it subclasses this class

        kind, priors = SeriesFit if "tracks" in state["design"] else cls, Priors(**state["prior"])
        design, model = kind._rebuilt(state["design"], priors)
        posterior = Posterior.from_state_dict(state["posterior"], model.to(device))
        problems = list(map(Problem.from_saved, state["notes"]))
        # Format 1 has none of these.
        totals = state.get("total_weight", posterior.num_rows), state.get("checksums", [])
        saved = state.get("filter")
        run = runs.TableRun(
            posterior, design, priors, problems, state["num_dropped"], *totals, saved
        )
        return kind(run, None, saved is not None)

    @staticmethod
    def _rebuilt(saved: Mapping[str, Any], priors: Priors) -> tuple[Design, Model]:
        design = Design.from_state(saved)
        return design, build_model(design, priors)

    def __repr__(self) -> str:
        return self.summary()


def run_of(fit: TableFit) -> runs.TableRun:
    return fit._run


def asked(fit: TableFit, population: bool) -> tuple[Design, Posterior]:
    """What answers a question about rows."""
    given = design_of(fit), fit.posterior
    return for_population(*given) if population else given


def answerers_of(fit: TableFit) -> tuple[type[predictions.Predictions], predictions.Simulate]:
    """What its `predict` and its `simulate` go by."""
    return fit._predictions, fit._simulate


def lines_of(fit: TableFit, exponentiate: bool) -> Posterior:
    """Those of its summary."""
    if not exponentiate:
        return fit.named
    return exponentiated(fit.named, design_of(fit), fit.posterior.draws)
