"""Forecasts of the tourism competition's quarterly series, with the default priors."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

import torchsmc
from experiments.common import add_data_flag, make_parser, report, timed

HORIZON, PERIOD = 8, 4
#: Each with its family. The logs are for the series that are always positive.
FORMULAS = (
    ("value ~ trend() + season(4)", "linear"),
    ("log(value) ~ trend() + season(4)", "linear"),
    ("value ~ trend() + season(4)", "lognormal"),
)


def scores(rows: pd.DataFrame, formula: str, family: str, **options: object) -> list[object]:
    is_future = rows.groupby("series").cumcount(ascending=False) < HORIZON
    past, future = rows[~is_future], rows[is_future]
    options |= {"time": "t", "series": "series", "family": family, "progress": False}
    fit, seconds = timed(torchsmc.regress, formula, past, **options)
    found = (part.numpy() for part in (fit.predict(future), *fit.predict_interval(future)))
    point, lower, upper = map(np.exp if formula.startswith("log") else np.positive, found)
    scales = past.groupby("series").value.agg(lambda own: own.diff(PERIOD).abs().mean())
    last = past.groupby("series", sort=False).tail(PERIOD).value.to_numpy().reshape(-1, PERIOD)
    errors = (
        float(((future.value - own).abs().groupby(future.series).mean() / scales).mean())
        for own in (point, np.tile(last, HORIZON // PERIOD).ravel())
    )
    covered = ((lower <= future.value) & (future.value <= upper)).mean()
    return [len(scales), seconds, *errors, f"{covered:.1%}"]


def main(argv: Sequence[str] | None = None) -> None:
    parser = make_parser(__doc__, "tourism", 427, "series")
    add_data_flag(parser)
    args = parser.parse_args(argv)
    rows, lines = pd.read_csv(args.data / "series" / "tourism_quarterly.csv"), []
    rows = rows[rows.series.isin(rows.series.unique()[: args.size])]
    for formula, family in FORMULAS:
        is_log = family == "lognormal" or formula.startswith("log")
        own = rows[rows.groupby("series").value.transform("min") > 0] if is_log else rows
        for name, part in {"last": own, "earlier": own[own.test == 0]}.items():
            found = scores(part, formula, family, seed=args.seed, device=args.device)
            lines.append([formula, family, name, *found])
    header = ["Formula", "Family", "Hold-out", "Series", "Seconds", "MASE", "Naive", "95% covers"]
    report(args.out / "table.md", header, lines)


if __name__ == "__main__":
    main()
