"""One small saved file of each kind, and how it goes on.

`python -m tests.stored.cases FOLDER` writes those that the folder lacks, each with what the code
that wrote it answered. The rows use no random generator, since its stream could change.
"""

import os
import shutil
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from scipy.sparse import csr_array
from scipy.special import ndtri
from torch.distributions import Bernoulli, HalfNormal, LogNormal, Normal

import torchsmc
from tests.ranks.launching import fork_rank, loopback_environment, outcome
from tests.series.exact import built_in_level
from tests.support import KnownNoise, PlainLogistic, Untraced, make_filter
from torchsmc import models
from torchsmc.data import Series, TableDataset
from torchsmc.data.batch import take
from torchsmc.rejuvenators import AdaptiveBatchGibbs, KernelShrinkage

QUIET = {"seed": 0, "progress": False}
PARTICLES = 100


def uniform(count, prime):
    return (np.arange(1, count + 1) ** 2 * prime**0.5 % 1).clip(1e-4, 1 - 1e-4)


def normal(count, prime):
    return torch.tensor(ndtri(uniform(count, prime))).float()


def line(count):
    x = torch.stack([torch.ones(count), normal(count, 2)], 1)
    return x, 1 - x[:, 1] + normal(count, 3)


def flags(count):
    x, y = line(count)
    return x, (y > 1).float()


class Game(NamedTuple):
    host: torch.Tensor
    guest: torch.Tensor
    won: torch.Tensor


def games(count):
    host, guest = (torch.tensor(uniform(count, prime) * 70).long() for prime in (2, 3))
    strength = normal(70, 5)
    return Game(host, guest, (strength[host] - strength[guest] > 1.7 * normal(count, 7)).float())


class Ratings(torchsmc.Model):
    def __init__(self):
        super().__init__({"z": Normal(torch.zeros(70), 1.0), "tau": HalfNormal(2.0)})

    def log_prob(self, theta, games):
        strength = theta["tau"][:, None] * theta["z"]
        lead = strength[:, games.host] - strength[:, games.guest]
        return Bernoulli(logits=lead).log_prob(games.won)


class TwoMeans(torchsmc.Model):
    def __init__(self):
        super().__init__({"means": Normal(torch.zeros(2), 5.0), "sd": LogNormal(0.0, 0.5)})

    def log_prob(self, theta, y):
        each = Normal(theta["means"][:, None], theta["sd"][:, None, None]).log_prob(y[:, None])
        return each.logsumexp(-1) - np.log(2)


def two_heaps(count):
    return normal(count, 2) + 5 * (normal(count, 3) > 0)


def spells(count):
    return normal(count, 2) + 4 * (torch.arange(count) // 15 % 2)


def returns(count):
    return normal(count, 2) * (torch.arange(count) / 10).sin().exp()


def level(count):
    return normal(count, 2).cumsum(0) / 2 + normal(count, 3)


def forgetful():
    model = built_in_level()
    model.kept_rows = 300
    return model


def sparse(rows):
    x, y = rows
    return csr_array((x * (x.abs() > 0.9)).numpy()), y


class Run(NamedTuple):
    """A filter is saved after the `first` rows, and goes on with the rest."""

    model: Callable[[], torchsmc.Model]
    rows: Any
    first: int
    options: dict[str, Any] = {}  # noqa: RUF012
    #: What else it does before it is saved.
    then: Callable[[torchsmc.ParticleFilter], object] = lambda pf: None
    form: Callable[[Any], Any] = lambda rows: rows
    #: Whether its moves need the old rows.
    replays: bool = False

    def filter(self, **options):
        return make_filter(self.model(), PARTICLES, **self.options, **options)

    def go_on(self, pf):
        if self.replays:
            return pf.fit(self.form(self.rows))
        return pf.update(self.form(take(self.rows, slice(self.first, None))))


def discounted(pf):
    pf.update(take(flags(330), slice(300, 310)))
    pf.update(take(flags(330), slice(310, 320)), discount=0.98)


RUNS = {
    "chains": Run(Ratings, games(900), 700),
    "peak": Run(Untraced, line(5500), 5000),
    "relabelled": Run(TwoMeans, two_heaps(150), 100),
    "discounted": Run(lambda: PlainLogistic(2), flags(330), 300, then=discounted),
    "sparse": Run(lambda: models.LogisticRegression(2), flags(300), 200, form=sparse),
    "textbook": Run(KnownNoise, line(150), 100, {"surrogate": False}, replays=True),
    "shrinkage": Run(
        KnownNoise, line(150), 100, {"rejuvenator": KernelShrinkage(), "start_rows": 50}
    ),
    "gibbs-move": Run(
        lambda: models.BayesianLasso(2),
        flags(120),
        60,
        {"rejuvenator": AdaptiveBatchGibbs(20)},
        replays=True,
    ),
    "hidden-markov": Run(lambda: models.HiddenMarkov(2), spells(160), 150),
    "garch": Run(models.Garch, returns(310), 300),
    "volatility": Run(models.StochasticVolatility, returns(22), 20),
    "forgetful": Run(forgetful, level(650), 600),
}
#: Two ranks save these, and one process takes them over.
SHARED_RUNS = {
    "ranks": Run(lambda: PlainLogistic(2), flags(400), 300),
    "ranks-series": Run(
        built_in_level,
        (level(120), torch.arange(120) % 2),
        100,
        form=lambda rows: Series(*rows),
    ),
}


def table(count=240):
    x, z, w, noise = (normal(count, prime).double().numpy() for prime in (2, 3, 5, 7))
    row = np.arange(count)
    y = x + row % 6 / 3 + noise
    counts = np.floor(np.exp(0.5 + y / 2)) * (uniform(count, 11) < 0.7)
    columns = {"x": x, "z": z, "w": w, "y": y, "count": counts, "flag": y > 1, "rest": 1 + row % 4}
    columns |= {"amount": np.exp(y / 2), "spent": np.exp(y / 2) * (counts > 0), "hour": row % 24}
    columns |= {"share": 1 / (1 + 2**y), "se": np.exp(z / 4), "grade": np.digitize(y, [0, 2])}
    columns |= {"shop": (row % 6).astype(str), "side": np.where(w > 0, "a", "b"), "day": row}
    return pd.DataFrame(columns)


_LEVELS = 'cut(z, 3) + ifelse(w > 0, "up", "down") + (shop %in% c("1", "2"))'
#: Each family, link, wrapper and kind of term that no older fixture has.
FITS = {
    "zero-inflated": ("count ~ x; zero ~ side", "zero-inflated-negative-binomial", {}),
    "hurdle-poisson": (f"count ~ x + {_LEVELS}", "hurdle-poisson", {}),
    "hurdle-counts": ("count ~ x", "hurdle-negative-binomial", {}),
    "hurdle-gamma": ("spent ~ ns(x, df=2) + scale(z) + poly(w, 2)", "hurdle-gamma", {}),
    "hurdle-lognormal": ("spent ~ pmin(x, 1) + center(z)", "hurdle-lognormal", {}),
    "tweedie": ("spent ~ x", "tweedie", {}),
    "beta": ("share ~ x; precision ~ z", "beta", {"link": "probit"}),
    "beta-binomial": ("cbind(count, rest) ~ x", "beta-binomial", {}),
    "cloglog": ("flag ~ x", None, {"link": "cloglog", "weights": "rest"}),
    "log-link": ("amount ~ x", "linear", {"link": "log"}),
    "known-errors": ("y | se(se) ~ x", None, {}),
    "more-errors": ("y | se(se, sigma=TRUE) ~ x", None, {}),
    "right-censored": ("Surv(amount, z < 1) ~ x", "lognormal", {}),
    "left-censored": ('Surv(y, z < 1, type="left") ~ x', "linear", {}),
    "intervals": ('Surv(amount, amount + se, type="interval2") ~ x', "weibull", {}),
    "smooths": ('y ~ s(x, k=4, by=side) + s(hour, bs="cc", k=4) + te(z, w, k=3)', None, {}),
    "ridge": ("y ~ x + z", None, {"priors": {".": "ridge()"}}),
    "slopes": ("y ~ x + (x | shop); sigma ~ z", None, {}),
    "ordinal-groups": ("grade ~ x + (1 | shop)", "ordinal", {}),
    "arma": ("amount ~ x + arma(1, 1)", "lognormal", {"time": "day"}),
}
SHARED_FIT = "flag ~ x + side", None, {}
CONVERTED = 'Surv(amount, amount + se, type="interval2") ~ s(x, k=4) + (z | shop); sigma ~ side'
FIRST = 200


def regressed(formula, family, options, **more):
    size = {"num_draws": 25} if family == "ordinal" else {"num_particles": PARTICLES}
    return torchsmc.regress(
        formula, table()[:FIRST], family=family, **size | options | more, **QUIET
    )


def long_fit(**options):
    options |= {"family": "hurdle-poisson", "num_particles": PARTICLES}
    return torchsmc.regress("count ~ x + side", table(20_000), **options, **QUIET)


def answers_of(fit):
    """What a saved fit must go on saying."""
    later = table()[FIRST : FIRST + 3]
    lines = {name: float(line["mean"]) for name, line in fit.coefficients.items()}
    return {"lines": lines, "predictions": fit.predict(later)}


def converted(rows, **options):
    return TableDataset(rows, formula=CONVERTED, family="lognormal", progress=False, **options)


def group_chains(**options):
    model = models.MultilevelRegression(models.LinearRegression(1), {"g": 6})
    return torchsmc.GibbsSampler(model, 2, **QUIET, **options)


def group_rows():
    x, y = line(120)
    return x[:, 1:], torch.arange(120) % 6, y + torch.arange(120) % 6 / 3


def moments(posterior):
    return {"mean": dict(posterior.mean), "sd": dict(posterior.stddev)}


def _write_run(path, run, rank=None):
    pf = run.filter(distributed=rank is not None)
    own = slice(run.first) if rank is None else slice(rank, run.first, 2)
    pf.fit(run.form(take(run.rows, own)))
    run.then(pf)
    state, posterior = pf.state_dict(), pf.posterior
    if not rank:
        alone = run.filter()
        alone.load_state_dict(state)
        found = {"earlier": moments(posterior), "later": moments(run.go_on(alone))}
        torch.save({"filter": state, "posterior": posterior.state_dict(), **found}, path)


def _write_fit(path, case, rank=None):
    fit = regressed(*case, distributed=rank is not None)
    if not rank:
        fit.save(path, updatable=case[1] != "ordinal")  # chains take no updates
        torch.save(answers_of(fit), path.with_suffix(".answers"))


def _write_chains(path, rank):
    sampler = group_chains(distributed=True)
    posterior = sampler.fit(take(group_rows(), slice(60 * rank, 60 * rank + 60)), 20, 20)
    state = sampler.state_dict()
    if not rank:
        torch.save({"chains": state, "earlier": moments(posterior)}, path)


def _write_part_way(path):
    """A table's checkpoint, as a fit that is killed after its first step leaves it."""

    def keep_first(posterior):
        if posterior.num_rows and draft.exists() and not path.exists():
            shutil.copy(draft, path)

    with tempfile.TemporaryDirectory() as folder:
        draft = Path(folder, "run.pt")
        long_fit(checkpoint=draft, checkpoint_every=1e-9, callbacks=[keep_first])


def _write_mapped(path):
    posterior = make_filter(KnownNoise(), PARTICLES).fit(line(50))
    posterior.map(lambda theta: {"total": theta["beta"].sum(-1)}).save(path)


def _write_converted(path):
    with tempfile.TemporaryDirectory() as cache:
        table(30).to_parquet(file := Path(cache, "rows.parquet"))
        converted(file, cache=cache)
        shutil.copytree(next(Path(cache).glob("*/table.json")).parent, path)


def _write_on_ranks(folder, rank):
    for name, run in SHARED_RUNS.items():
        _write_run(folder / f"{name}.pt", run, rank)
    _write_fit(folder / "ranks.fit", SHARED_FIT, rank)
    _write_chains(folder / "ranks-chains.pt", rank)


def write_missing(folder):
    if not (folder / "ranks.pt").exists():
        os.environ.update(loopback_environment())
        for pid in [fork_rank(rank, 2, {"ranks": _write_on_ranks}, folder) for rank in range(2)]:
            os.waitpid(pid, 0)
        for rank in range(2):
            outcome(folder, "ranks", rank, None)
            (folder / f"ranks-{rank}.pickle").unlink()
    writers = {
        **{f"{name}.pt": (_write_run, run) for name, run in RUNS.items()},
        **{f"{name}.fit": (_write_fit, case) for name, case in FITS.items()},
        "part-way.pt": (_write_part_way,),
        "mapped.pt": (_write_mapped,),
        "converted": (_write_converted,),
    }
    for name, (write, *case) in writers.items():
        if not (folder / name).exists():
            write(folder / name, *case)


if __name__ == "__main__":
    write_missing(Path(sys.argv[1]))
