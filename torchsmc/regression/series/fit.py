"""A regression on rows in time order, in the user's names and units."""

from collections.abc import Mapping
from typing import Any, cast

import numpy as np

from torchsmc.core.model import Model
from torchsmc.errors import ArgumentError
from torchsmc.problems import action, option
from torchsmc.regression.design import Design
from torchsmc.regression.distributions import Priors
from torchsmc.regression.fit import TableFit
from torchsmc.regression.series import backtest, components, doubts, forecasts, runs
from torchsmc.regression.series.design import SeriesDesign
from torchsmc.regression.series.observed import Observed
from torchsmc.regression.series.rows import placed_rows
from torchsmc.results.loo.one_step import OneStep
from torchsmc.results.loo.result import Loo
from torchsmc.results.summary import Text
from torchsmc.tables.cells import count
from torchsmc.tables.files import TableData
from torchsmc.tables.options import Reading, reading_from
from torchsmc.tables.output import printable


class SeriesFit(TableFit):
    """What `regress` gives with `time=`, and `TableFit.load` for its file.

    `predict`, `predict_interval` and `simulate` take rows at later times, in any order. Each draw
    of `simulate` is a whole path. `update` takes later rows, also of new series, and is exact.

    Example:
        >>> import numpy as np, torchsmc
        >>> day, noise = np.arange(140), np.random.default_rng(0).normal(size=140)
        >>> rows = {"day": day, "sales": 100 + day / 2 + 20 * (day % 7 == 5) + noise}
        >>> formula = "sales ~ trend() + season(7)"
        >>> fit = torchsmc.regress(formula, rows, time="day", seed=0, progress=False)
        >>> fit.predict({"day": [140, 145]}).round(decimals=-1).tolist()
        [170.0, 190.0]
        >>> list(fit.components(rows))
        ['trend()', 'season(7)']
    """

    _predictions, _simulate = forecasts.Forecasts, staticmethod(forecasts.simulate)

    @property
    def _in_time(self) -> SeriesDesign:
        return cast(SeriesDesign, self._design)

    def update(self, data: TableData, discount: float = 1.0, **options: Any) -> "SeriesFit":
        """A new fit that has also absorbed later rows. The options are as for `TableFit.update`."""
        run = runs.updated(self._run, data, discount, options)
        return SeriesFit(run, None, self._is_saved_updatable)

    def verify(self, data: TableData, **options: Any) -> "SeriesFit":
        """This fit itself, which its updates have left exact."""
        if not self.posterior.exact:
            cause = "this fit has outgrown the rows that it keeps"
            raise ArgumentError(cause, kind="not-updatable", remedy="Fit all the rows afresh")
        return self

    def components(
        self, data: TableData, *, progress: bool = False, **reading: object
    ) -> components.Components:
        """Each term's path through these rows, given them all.

        It is a read-only mapping from each term to the `mean` and `stddev` of its path, and its
        `to_columns()` gives the same for a data frame. The paths add up to the target less its
        noise, or to its log if the family is lognormal. Where there is a level or an intercept, a
        column's path is its departure from an average row.

        Args:
            data: The fitted rows, and any later ones. A row with no target gets its paths too.
            progress: Whether to show a progress bar.
            reading: The options of `TableDataset` from `delimiter` to `date_order`.
        """
        given = data, reading_from(reading), progress
        return components.components(self._in_time, self.posterior, *given)

    def one_step(
        self, data: TableData, start: int | None = None, *, seed: int | None = 0, **reading: object
    ) -> OneStep:
        """A backtest, as `Posterior.one_step`, in the target's units and the table's order.

        Args:
            data: The fitted rows and any later ones, or only later ones, such as a hold-out.
            start: So many steps of each series are only learnt from, since their scores tell more
                of the priors than of the formula. The default is a quarter of them, or none of a
                hold-out.
            seed: Of the filter that takes the rows in turn.
            reading: The options of `TableDataset` from `delimiter` to `date_order`.
        """
        given = data, reading_from(reading), start, seed
        return backtest.one_step(self._in_time, self.posterior, *given)

    def loo(self, data: TableData, *, progress: bool = True, **reading: object) -> Loo:
        """It refuses, since later rows would give the left-out one away."""
        raise ArgumentError(
            "leave-one-out takes each row by itself, and these depend on the rows before them",
            kind="rows-carry-state",
            remedy=f"Use {action('one_step')}, whose results {action('compare')} ranks",
        )

    def summary(self, interval: float = 0.95, *, exponentiate: bool = False) -> str:
        """As `TableFit.summary`, with the times' step and the series."""
        design = self._in_time
        lines = [f"Time: {design.stamps.time}, in steps of {design.calendar}"]
        if design.num_gaps:
            lines[0] += f", with {count(design.num_gaps, 'gap')}"
        if design.stamps.series is not None:
            scales = [track.scale for track in design.tracks if track.is_known]
            lines.append(
                f"Series: {design.stamps.series} ({count(len(scales), 'level')}), on scales from "
                f"{min(scales):.3g} to {max(scales):.3g}. The table is for one of "
                f"{design.scaling.typical:.3g}, at its start"
            )
            if ratio := doubts.present_ratio(self.posterior):
                lines[-1] += f". The median one's sds are now {ratio:.3g} times as large"
        usual = super().summary(interval, exponentiate=exponentiate)
        return Text("\n".join([usual, *map(printable, lines)]))

    @staticmethod
    def _rebuilt(saved: Mapping[str, Any], priors: Priors) -> tuple[Design, Model]:
        design = SeriesDesign.from_state(saved)
        return design, design.model(priors)


def in_time(fit: object) -> SeriesFit:
    if not isinstance(fit, SeriesFit):
        cause = f"this needs a table's fit with {option('time')}"
        raise ArgumentError(cause, kind="not-a-series", remedy="See docs/forecasting.md")
    return fit


def outlook_of(
    fit: SeriesFit, data: TableData, past: TableData, interval: float, reading: Reading
) -> tuple[Observed, list[np.ndarray]]:
    """Both tables' rows, with the forecast and its interval for the later ones of `data`."""
    design, device = fit._in_time, fit.posterior.model.device
    ahead = forecasts.Forecasts(design, fit.posterior, data, reading, interval=interval)
    with placed_rows(design, data, reading, None) as placed:
        rows = Observed.of(design, placed)
        parts = ahead.of_future(forecasts.future_in(design, placed, rows.is_later, reading, device))
    if past is not None:
        with placed_rows(design, past, reading, True) as placed:
            rows = rows.then(Observed.of(design, placed))
    return rows, [np.pad(x, (0, len(rows.y) - len(x)), constant_values=np.nan) for x in parts]
