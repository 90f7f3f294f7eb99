"""What three ranks do for test_shares.py. Three make the shares uneven, and leave some empty."""

import contextlib
import io
import os
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import torch

import torchsmc
from tests.ranks.launching import fork_rank, run_cases
from tests.series.exact import built_in_level, level_rows
from tests.state_space.cases import Level, walk
from tests.support import make_filter
from torchsmc.cli.main import main
from torchsmc.data import Series, TableDataset
from torchsmc.gibbs.rows import read_rows
from torchsmc.models import (
    GroupEffects,
    LinearRegression,
    MultilevelRegression,
    PoissonRegression,
    ProbitRegression,
)
from torchsmc.multilevel.likelihood import LevelSums, Unknowns
from torchsmc.multilevel.start import gather_rows
from torchsmc.multilevel.sweeper import Sweeper
from torchsmc.regression.dataset import manifest_of, stored_of
from torchsmc.runtime.ranks import join
from torchsmc.runtime.rng import make_generator

SIZE = 3
QUIET = {"seed": 0, "progress": False}
SHARED = {"distributed": True, "timeout": 120}


def sharing(rank):
    return {} if rank is None else SHARED


def table(count=9000):
    """Sorted by x, with a town and a shop that only the last rows have, and some gaps."""
    random = np.random.default_rng(0)
    x, town = np.sort(random.normal(3, 2, count)), random.choice(["Oslo", "Rome"], count)
    shop, noise = random.integers(30, size=count), random.normal(size=count)
    town[-count // 20 :: 2], shop[-count // 100 :] = "Bern", 30
    eta = x / 3 - 1 + (town == "Rome")
    columns = {
        "x": x,
        "z": np.where(random.random(count) < 0.01, np.nan, random.normal(size=count)),
        "town": town,
        "shop": shop,
        "w": random.integers(1, 4, count),
        "bought": np.where(random.logistic(eta) > 0, "yes", "no"),
        "spend": np.sin(x) + noise * np.exp(x / 10),
        "grade": np.array(["good", "bad", "fair"])[np.digitize(x + noise / 9, [1, 6])],
    }
    return pd.DataFrame(columns | {"twice": 2 * x})


def write_files(folder):
    rows = table()
    for number, part in enumerate((rows[:1000], rows[1000:7000], rows[7000:8000], rows[8000:])):
        part.to_parquet(folder / f"part-{number}.parquet")
    rows.to_parquet(folder / "whole.parquet", row_group_size=700)
    numbers = rows[["x", "z", "spend", "twice"]].abs()
    pd.concat([numbers] * 2 + [numbers.sum().to_frame().T * 2]).to_csv(
        folder / "total.csv", index=False
    )
    rows[::100].to_csv(folder / "short.csv", index=False)
    rows.assign(x=rows.x.astype(object).where(rows.index != 8500, "4..5")).to_csv(
        folder / "bad.csv", index=False
    )


def own_frame(rank):
    return table()[slice(*[0, 5000, 5000, None][rank : rank + 2])]


#: By name: the formula and the family, and a pattern of files or what gives each rank its frame.
TABLES = {
    "files": ("bought ~ x * town + z + twice", None, "part-*.parquet"),
    "row-groups": ("spend ~ s(x) + bs(z) + (1 | town:shop); sigma ~ x", None, "whole.parquet"),
    "text": ("spend ~ poly(x, 2) + z + twice", "gamma", "total.csv"),
    "short-text": ("spend ~ cut(x, 3) + town", "student", "short.csv"),
    "one-frame": ("grade ~ scale(x) + town", "multinomial", lambda rank: table()),
    "own-frames": ("bought ~ x + z + town + (x | shop)", None, own_frame),
}  # fmt: skip


def read(name, folder, rank):
    formula, family, source = TABLES[name]
    if isinstance(source, str):
        data = str(folder / source)
    else:
        data = table() if rank is None else source(rank)
    options = {"weights": "w" if name == "own-frames" else None, **sharing(rank)}
    rows = TableDataset(data, formula=formula, family=family, progress=False, **options)
    return manifest_of(rows), stored_of(rows, slice(None))


FORMULAS = {"logistic": "bought ~ x + town", "smooth": "spend ~ s(x, k=6); sigma ~ x"}


def fit_formula(name, folder, rank):
    fit = torchsmc.regress(FORMULAS[name], str(folder / "part-*.parquet"), **QUIET, **sharing(rank))
    fit.save(folder / f"{name}-{rank}.fit", updatable=name == "logistic")


def taken_over(folder, rank):
    """The ranks update a fit by one process, and verify it from shares that are cut elsewhere."""
    rows, first = table().sample(frac=1, random_state=0), folder / "first.fit"
    if rank is None:
        torchsmc.regress(FORMULAS["logistic"], rows[:6000], **QUIET).save(first, updatable=True)
    options = {"progress": False, **sharing(rank)}
    fit = torchsmc.TableFit.load(first).update(rows[6000:], **options)
    fit.verify(str(folder / "part-*.parquet"), **options).save(folder / f"taken-{rank}.fit")


def moved_rows(folder, rank):
    """A finished run is given its rows in other shares, and then other rows."""
    x, _, y = nested_rows()
    pf = make_filter(LinearRegression(1), 200, **SHARED)
    first = pf.fit((x[rank::SIZE], y[rank::SIZE]))
    again = pf.fit(own_rows((x, y), rank))
    try:
        pf.verify(own_rows((x, y + (np.arange(len(y)) == 0)), rank))
    except torchsmc.DataError as error:
        return first.draws, again.draws, again.num_rows, error.kind


def new_shops(folder, rank):
    """An update whose ranks each meet other new levels."""
    rows, formula = table()[::6], "spend ~ z + (1 | shop); sigma ~ x"
    fit = torchsmc.regress(formula, rows.query("shop < 6"), **QUIET, **sharing(rank))
    later = rows.query("6 <= shop < 12").sort_values("shop")
    fit.update(later, progress=False, **sharing(rank)).save(folder / f"grown-{rank}.fit")


def nested_rows():
    """Classes within schools, but for a few rows. Each class has rows on several ranks."""
    random, classes = np.random.default_rng(0), np.arange(544) % 68
    schools = np.where(random.random(544) < 0.02, random.integers(34, size=544), classes // 2)
    x, effects = random.normal(size=(544, 1)), random.normal(size=(2, 68))
    y = random.normal(1 + x[:, 0] + effects[0, schools] + effects[1, classes], 0.7)
    return x, np.stack([schools, classes], 1), y


def own_rows(rows, rank):
    """Rank 0 has none."""
    return tuple(column[slice(*[0, 0, 200, None][rank : rank + 2])] for column in rows)


def nested_chains(folder, rank):
    model = MultilevelRegression(LinearRegression(1), {"school": 34, "c": 68})
    sampler = torchsmc.GibbsSampler(model, **QUIET, **SHARED)
    sampler.fit(own_rows(nested_rows(), rank)).save(folder / f"nested-{rank}.pt")


def geometry(folder, rank):
    """All that chains on counts with slopes measure at their start."""
    x, levels, y = nested_rows()
    rows = x, levels, np.exp(y / 3).round()
    effects = {"school": GroupEffects(34, [0]), "c": GroupEffects(68, [0])}
    model = MultilevelRegression(PoissonRegression(1), effects).double()
    ranks = join(rank is not None, model.device)
    batches = read_rows(rows if rank is None else own_rows(rows, rank), model, ranks).batches
    held = gather_rows(model.regression, list(effects.values()), batches, 4, ranks)
    sweeper = Sweeper(held, model.regression, effects, model.priors, make_generator(0, "cpu"))
    gradient, found = sweeper.measure(), sweeper.geometry
    assert sweeper.nestings[0].resisting is not None
    spectrum = torch.linalg.eigvalsh(found.subspace.information)  # its basis is arbitrary
    guides = [(each.information, each.linear) for each in found.transports]
    parts = found.information, found.resistance, found.knees, found.of_scales, spectrum, guides
    sums_at, values = LevelSums(held, 0), sweeper.values
    before, after = sums_at(values), sums_at(values.with_effects(0, values.effects[0] / 2))
    by_level = before[:, 1:], after[:, 1:], after[:, 0] - before[:, 0]
    looker = Looker()
    sweeper.move_scales(looker, sweeper.move_in_subspace(looker, None), None)
    return gradient, held.value(values), by_level, parts, looker.seen, held.rows_read


def mixed_precision(folder, rank):
    """The levels' slopes, where only one rank's rows are in float64."""
    x, levels, y = nested_rows()
    dtype = torch.float64 if rank == 1 else torch.float32
    rows = torch.as_tensor(x, dtype=dtype), levels, torch.as_tensor(y > 0, dtype=dtype)
    effects = {"school": GroupEffects(34), "c": GroupEffects(68)}
    model = MultilevelRegression(ProbitRegression(1), effects)
    ranks = join(rank is not None, model.device)
    batches = read_rows(rows if rank is None else own_rows(rows, rank), model, ranks).batches
    held = gather_rows(model.regression, list(effects.values()), batches, 4, ranks)
    zeros = partial(torch.zeros, dtype=torch.float64)
    values = Unknowns(zeros(2, 4), zeros(0, 4), (zeros(34, 1, 4), zeros(68, 1, 4)))
    return LevelSums(held, 0)(values)[:, 1]


class Looker:
    """In place of a move, it notes the target at the start and a step up from there."""

    def __init__(self):
        self.seen = []

    def move(self, start, evaluate, metric, generator):
        force = metric.force(start.gradient)
        end = evaluate(start.position + metric.velocity(force) / 100)
        rises = metric.squared_length(force), metric.squared_length(metric.force(end.gradient))
        self.seen.append((start.log_density, end.log_density, *rises))
        return start.state


LENGTHS = [300] * 14 + [1, 40]
LEVELS = [level_rows(length, seed) + seed / 2 for seed, length in enumerate(LENGTHS)]
WALKS = [walk(12, seed) for seed in range(3)]


def own_series(series, rank, rows=slice(None)):
    """Rank 0 has none, and rank 1 the first."""
    ids = [[], [0], list(range(1, len(series)))][rank]
    parts = [series[each][rows] for each in ids]
    keys = [each for each, part in zip(ids, parts, strict=True) for _ in part]
    return Series(torch.cat([series[0][:0], *parts]), keys)


def many_series(folder, rank):
    pf = make_filter(built_in_level(), checkpoint=folder / "series.pt", **SHARED)
    pf.fit(own_series(LEVELS, rank, slice(290)))
    pf = make_filter(built_in_level(), **SHARED).load(folder / "series.pt")
    pf.update(own_series(LEVELS, rank, slice(290, None))).save(folder / f"series-{rank}.pt")


def forgetful_series(folder, rank):
    model = built_in_level()
    model.kept_rows = 2000
    pf = make_filter(model, **SHARED)
    pf.fit(own_series(LEVELS, rank, slice(290)))
    pf.update(own_series(LEVELS, rank, slice(290, None)))
    pf.posterior.save(folder / f"forgetful-{rank}.pt")


def hidden_states(folder, rank):
    posterior = make_filter(Level(), 400, **SHARED).fit(own_series(WALKS, rank))
    posterior.save(folder / f"hidden-{rank}.pt")


def shops():
    cells = [(f"shop {k}", t, float(y)) for k in range(4) for t, y in enumerate(LEVELS[k][:50])]
    return pd.DataFrame(cells, columns=["shop", "day", "sales"])


def fit_shops(rows, **options):
    return torchsmc.regress("sales ~ level()", rows, time="day", series="shop", **QUIET, **options)


def table_in_time(folder, rank):
    fit = fit_shops(shops().query("day < 45"), **sharing(rank))
    fit = fit.update(shops().query("day >= 45"), progress=False, **sharing(rank))
    fit.save(folder / f"shops-{rank}.fit")


def bad_row(folder, rank):
    flags = ["--formula", "spend ~ x", "--distributed", "--quiet"]
    with contextlib.redirect_stderr(io.StringIO()) as errors:
        return main(["fit", str(folder / "bad.csv"), *flags]), errors.getvalue()


def regress(formula, data, **options):
    torchsmc.regress(formula, data, **QUIET, **SHARED, **options)


def own_tables(folder, rank):
    rows = TableDataset(table()[rank::SIZE], formula="spend ~ x", progress=False)
    torchsmc.TableFit.fit(rows, **QUIET, **SHARED)


def bad_frame(folder, rank):
    regress("w ~ x", table()[rank:].assign(w=lambda t: t.w - 5 * (rank == 2)), family="poisson")


def fit_levels(rows):
    make_filter(built_in_level(), 50, **SHARED).fit(rows)


#: Each with the kind of its error.
MISTAKES = {
    "own-files": ("ranks-differ", lambda f, k: regress("spend ~ x", f / f"part-{k}.parquet")),
    "own-tables": ("ranks-differ", own_tables),
    "own-days": ("ranks-differ", lambda f, k: fit_shops(shops()[k * 50 :], **SHARED)),
    "bad-frame": ("impossible-value", bad_frame),
    "by-group": ("not-distributed", lambda f, k: regress("x ~ (1 | w)", table(), sampler="filter")),
    "split-series": ("split-series", lambda f, k: fit_levels(Series(WALKS[k], [k // 2] * 12))),
    "no-ids": ("split-series", lambda f, k: fit_levels(WALKS[k])),
}
#: One process does these too, as the rank None. It goes first, so that the ranks compile less.
COMPARED = {
    **{name: partial(read, name) for name in TABLES},
    **{name: partial(fit_formula, name) for name in FORMULAS},
    **{case.__name__: case for case in (geometry, mixed_precision, table_in_time, taken_over)},
}
OTHERS = {
    **{name: case for name, (_, case) in MISTAKES.items()},
    **{case.__name__: case for case in (bad_row, moved_rows, many_series, forgetful_series)},
}
if os.environ.get("LONG"):
    COMPARED["new_shops"] = new_shops
    OTHERS |= {"nested_chains": nested_chains, "hidden_states": hidden_states}

if __name__ == "__main__":
    write_files(folder := Path(sys.argv[1]))
    run_cases(COMPARED, folder, None)
    ranks = [fork_rank(rank, SIZE, COMPARED | OTHERS, folder) for rank in range(SIZE)]
    sys.exit(any(os.waitpid(pid, 0)[1] for pid in ranks))
