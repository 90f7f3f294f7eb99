"""From a formula and a table to a fit, in one call."""

from collections.abc import Mapping
from contextlib import closing
from typing import Any

import torch
from torch.distributions import Distribution

from torchsmc.regression.dataset import TableDataset
from torchsmc.regression.fit import TableFit
from torchsmc.regression.samplers import Wishes, choose_sampler, groupings_for_chains, split_options
from torchsmc.regression.series import runs as in_time
from torchsmc.regression.series.fit import SeriesFit
from torchsmc.runtime.ranks import TIMEOUT, join_job
from torchsmc.tables.files import TableData
from torchsmc.tables.options import PRIOR_SCALE


def regress(
    formula: str,
    data: TableData,
    *,
    family: str | None = None,
    link: str | None = None,
    weights: str | None = None,
    time: str | None = None,
    series: str | None = None,
    priors: Mapping[str, Distribution | str] | None = None,
    prior_scale: float = PRIOR_SCALE,
    sampler: str | None = None,
    prior_only: bool = False,
    device: torch.device | str = "cpu",
    distributed: bool = False,
    **options: Any,
) -> TableFit:
    """Fit a Bayesian regression, and report it in the table's own names and units.

    Args:
        formula: In R's notation, such as `"y ~ log(x) * g + offset(log(n)) + (1 | shop)"`. It
            is parsed, and never run as Python. After a semicolon, another parameter of the
            family gets terms of its own, as in `"y ~ x; sigma ~ g"`.
        data: A pandas, Polars or Arrow frame, a dict of columns, or the paths of CSV, Parquet or
            .xlsx files, which may be larger than memory.
        family: "linear", "student", "logistic", "probit", "binomial", "poisson",
            "negative-binomial", "gamma", "lognormal", "weibull", "beta", "beta-binomial",
            "tweedie", "ordinal" or "multinomial". "zero-inflated-" or "hurdle-" may go before the
            two of counts, and "hurdle-" before "gamma" and "lognormal". By default it is binomial
            for `cbind()`, Weibull for `Surv()`, ordinal for ordered categories, logistic for a
            target with two values, and otherwise linear.
        link: "probit" or "cloglog" for a chance or a share, or "log" for a linear fit.
        weights: A column that says how often each row counts, or the trials of a proportion.
        time: A column of numbers, dates or periods, in even steps. The formula then takes the terms
            `level()`, `trend()`, `season(period, harmonics)` and `arma(p, q)`, and the result is a
            `SeriesFit`, which forecasts. The family is "linear" or "lognormal".
        series: With `time`, a column that parts the rows into series. They share the parameters,
            each on its own scale, and have their own states.
        priors: By term or coefficient, in the table's units: `{"x": Normal(0, 1)}`, or as text,
            `{"sigma": "half_normal(5)", "sd(shop)": "exponential(1)"}`.
        prior_scale: The prior sd of the other coefficients, on the standardised scale.
        sampler: With group terms, "gibbs" by default. For one group term it may be "filter", which
            gives the evidence, streams files and can be updated with new groups.
        prior_only: Draw from the priors and fit nothing, to see what they predict. The rows
            still set the levels, and the scales that the default priors follow.
        device: Where the sampler runs.
        distributed: Share the rows among the ranks of a `torchrun` job. All give the same paths or
            frame, or each a frame of its own rows, and all get the same fit. "cuda" is then each
            rank's own GPU.
        options: Those of `TableDataset`, such as `missing`, and of `ParticleFilter`, such as
            `seed`, `progress` and `log_dir`. `GibbsSampler`, for group terms, also
            takes `num_chains`, `num_draws`, `burn_in` and `max_bytes`.

    Example:
        >>> import numpy as np, torchsmc
        >>> rng = np.random.default_rng(0)
        >>> size, town = rng.uniform(30, 200, 500), rng.choice(["Bergen", "Oslo"], 500)
        >>> price = np.where(town == "Oslo", 3, 2) * size + rng.normal(0, 5, 500)
        >>> flats = {"size": size, "town": town, "price": price}
        >>> fit = torchsmc.regress("price ~ size * town", flats, seed=0, progress=False)
        >>> list(fit.coefficients)
        ['intercept', 'size', 'town[Oslo]', 'size:town[Oslo]', 'sigma']
        >>> round(fit.coefficients["size:town[Oslo]"]["mean"], 1)
        1.0
        >>> round(fit.predict({"size": [100], "town": ["Oslo"]}).item(), -1)
        300.0
    """
    reading, sampling = split_options(options | ({"distributed": True} if distributed else {}))
    if distributed:
        device = join_job(device, options.get("timeout", TIMEOUT))
    wishes = Wishes(prior_scale, priors, sampler, prior_only, device)
    reading |= {"formula": formula, "family": family, "link": link, "weights": weights}
    if time is not None or series is not None:
        request, spelling = in_time.request_from(reading | {"time": time, "series": series})
        return SeriesFit(in_time.first_run(data, request, spelling, wishes, sampling))
    choose_sampler(sampler, groupings_for_chains(formula, family, priors), sampling)
    with closing(TableDataset(data, **reading)) as table:
        return TableFit.fit(table, **vars(wishes), **sampling)
