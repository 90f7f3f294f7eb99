"""Fitting a table in time, and updating that fit."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from typing import Any

import numpy as np
import torch

from torchsmc.core.space import Space
from torchsmc.data.batch import take
from torchsmc.data.checksum import checksum
from torchsmc.data.series import Keyed, Series, outcome_of
from torchsmc.errors import ArgumentError, DataError
from torchsmc.families import family_name
from torchsmc.problems import Problem, action, option
from torchsmc.regression import runs
from torchsmc.regression.convert import learn_design
from torchsmc.regression.dataset import ranks_for
from torchsmc.regression.design import Design
from torchsmc.regression.distributions import LEARNT
from torchsmc.regression.formula.calls import IN_TIME
from torchsmc.regression.formula.syntax import FormulaError
from torchsmc.regression.formula.terms import expand
from torchsmc.regression.plan import columns_in, sides
from torchsmc.regression.priors import choose_priors
from torchsmc.regression.samplers import (
    SHARING,
    Options,
    Wishes,
    choose_sampler,
    draw_prior,
    make_filter,
    run_sampler,
    split_options,
)
from torchsmc.regression.series import doubts
from torchsmc.regression.series.design import SeriesDesign, Track
from torchsmc.regression.series.motions import Motion, motions_in
from torchsmc.regression.series.rows import (
    Grid,
    Placed,
    as_series,
    outcomes_of,
    placed_rows,
    read_values,
)
from torchsmc.regression.series.scales import Scaling
from torchsmc.regression.series.stamps import first_stamps
from torchsmc.runtime.ranks import Ranks
from torchsmc.tables.files import Table, TableData, open_table
from torchsmc.tables.options import READING_OPTIONS, Reading, Request, reading_from, words

_FAMILIES = ("linear", "lognormal")
# Each particle carries every series' state, which is also saved. By default these take at most
# 32 MB: so many series leave the parameters little doubt, and a few hundred particles show it.
_MOST_CARRIED, _FEWEST_PARTICLES, _PARTICLES_PER_DIMENSION = 2**22, 100, 25


def first_run(
    data: TableData, request: Request, reading: Reading, wishes: Wishes, options: Options
) -> runs.TableRun:
    motions, has_intercept = _checked(request)
    choose_sampler(wishes.sampler, 0, options)
    request = replace(request, family=request.family or "linear")
    progress = options.get("progress", True)
    wanted = [*filter(None, (request.time, request.series)), *columns_in(request)]
    ranks = ranks_for(options)
    with ranks.together(), open_table(data, wanted, reading) as table:
        design, placed, problems = _learnt(table, request, motions, has_intercept, progress)
        design, grid = _extended(replace(design, prior_scale=wishes.prior_scale), placed)
    rows = as_series(design, placed, grid)
    spread = float(outcome_of(rows.rows).square().nanmean().sqrt())
    design = replace(design, spread=max(spread, 1.0))
    chosen, priors = choose_priors(design, wishes.prior_scale * design.spread, wishes.priors or {})
    if learnt := [name for name, prior in priors.by_name.items() if prior[0] in LEARNT]:
        raise _unsuited(f"the prior {priors.by_name[learnt[0]][0]}()", "priors")
    design, priors = replace(design, predictors=chosen.predictors), replace(priors, intercept=0.0)
    runs.warned(problems)
    model, state = design.model(priors).to(wishes.device), None
    options = {"num_particles": _num_particles(design, Space(model).dimension), **options}
    if wishes.prior_only:
        posterior = draw_prior(model, options)
        tracks = [track._replace(length=0) for track in design.tracks]
        design = replace(design, tracks=tracks, jacobian=0.0)
    else:
        sampler = make_filter(model, design, options, problems)
        posterior, ignored = run_sampler(sampler, _own_series(rows, ranks), options)
        state = sampler.state_dict()
        problems += runs.warned(ignored)
        problems += runs.warned(doubts.moved_scales(posterior) if design.is_rescaling else ())
    totals = _num_dropped(placed), posterior.num_rows, list[int | None]()
    return runs.TableRun(posterior, design, priors, problems, *totals, state)


def updated(run: runs.TableRun, data: TableData, discount: float, given: Options) -> runs.TableRun:
    run.require_state()
    assert isinstance(run.design, SeriesDesign) and run.state is not None
    reading, options = split_options(given)
    choose_sampler("filter", 0, options)
    progress = reading.pop("progress", True)
    ranks = ranks_for(options)
    spelling = reading_from({k: v for k, v in reading.items() if k not in SHARING})
    with (
        ranks.together(),
        placed_rows(run.design, data, spelling, True, progress=progress) as placed,
    ):
        remedy = f"Give only later rows. To change earlier ones, {action('fit')} them all afresh"
        placed.refuse_known(run.design.tracks, placed.is_seen, remedy)
        design, grid = _extended(run.design, placed)
    found = runs.warned([*placed.notes, *runs.update_problems(run, None, options)])
    # The summary says how far the scales have moved by now.
    problems = [*(each for each in run.problems if each.kind != "moved-scales"), *found]
    sampler = make_filter(run.posterior.model, design, options, problems)
    sampler.load_state_dict(run.state)
    posterior = sampler.update(_own_series(as_series(design, placed, grid), ranks), discount)
    return replace(
        run,
        posterior=posterior,
        design=design,
        problems=list(dict.fromkeys(problems)),
        num_dropped=run.num_dropped + _num_dropped(placed),
        total_weight=posterior.num_rows,
        state=sampler.state_dict(),
    )


def request_from(options: Mapping[str, Any]) -> tuple[Request, Reading]:
    """From `TableDataset`'s options. Those about converted rows have nothing to act on here."""
    own = {k: v for k, v in options.items() if k in {each.name for each in fields(Request)}}
    own |= {
        k: words(own[k]) for k in ("exclude", "categorical", "features") if own.get(k) is not None
    }
    return Request(**own), reading_from({k: v for k, v in options.items() if k in READING_OPTIONS})


def _own_series(series: Series, ranks: Ranks) -> Series:
    """Every rank has read the whole table, which sets the calendar and the scales."""
    if ranks.size == 1:
        return series
    rows = Keyed(series.rows, torch.as_tensor(series.ids))
    if len(set(ranks.gather(checksum(rows)))) > 1:
        raise DataError(
            "the ranks have different tables",
            kind="ranks-differ",
            parameter="distributed",
            remedy=f"With {option('time')}, give every rank the whole table. Each fits its share",
        )
    return Series(*take(rows, (rows.keys % ranks.size == ranks.rank).nonzero()[:, 0]))


def _checked(request: Request) -> tuple[list[Motion], bool]:
    """The formula's terms in time, and whether it has an intercept."""
    if request.time is None:
        cause = f"{option('series')} needs {option('time')}, the column that orders each series"
        raise ArgumentError(cause, kind="needs-option", parameter="time")
    if family_name(request.family or "linear") not in _FAMILIES:
        remedy = f"It takes {' and '.join(_FAMILIES)}. For others, write a StateSpaceModel"
        raise _unsuited(f"the family {request.family!r}", "family", remedy)
    for name in ("weights", "link"):
        if getattr(request, name) is not None:
            raise _unsuited(option(name), name)
    left, right, *later = sides(request)
    try:
        terms = expand(right, list)
        nodes = [term[0] for term in terms.terms if len(term) == 1 and term[0].is_call(*IN_TIME)]
        motions = motions_in(nodes)
    except FormulaError as error:
        raise error.pointing_into(request.formula) from None
    if later or left.kind == "|" or left.is_call("cbind", "Surv"):
        raise _unsuited("terms after ;" if later else f"the target {left.label}", "formula")
    if terms.groups:
        raise _unsuited("group terms", "formula", f"Name the grouping with {option('series')}")
    if not motions:
        raise ArgumentError(
            f"with {option('time')} the formula needs a term that moves in time",
            kind="no-terms",
            parameter="time",
            remedy="Add level(), trend(), season(period) or arma(p, q) as a term of its own",
        )
    return motions, terms.intercept


def _unsuited(what: str, parameter: str, remedy: str = "") -> ArgumentError:
    cause = f"a fit with {option('time')} cannot take {what}"
    return ArgumentError(cause, kind="not-in-time", parameter=parameter, remedy=remedy)


def _learnt(
    table: Table, request: Request, motions: Sequence[Motion], has_intercept: bool, progress: bool
) -> tuple[SeriesDesign, Placed, list[Problem]]:
    assert request.time is not None
    for name in filter(None, (request.time, request.series)):
        table.sources[0].find(name)
    plain, notes = learn_design(table, request, progress)
    table = replace(table, reading=plain.extend(table.reading))
    stamps, calendar, stamped = first_stamps(table, request.time, request.series)
    if smooths := [variable.name for variable in plain.features if variable.is_shrunk]:
        raise _unsuited(f"the smooth {smooths[0]}", "formula", "Use bs() or ns() in its place")
    if plain.target.levels:
        raise _unsuited(f"the classes of {plain.target.name!r}", "formula")
    roles = {role: replace(own, centre=0.0, scale=1.0) for role, own in plain.roles.items()}
    plain = replace(plain, roles=roles, date_order=plain.date_order or stamped.date_order)
    placed = Placed.of(stamped, read_values(table, plain, True), stamps, calendar, ())
    placed.refuse_repeats()
    has_level = any(motion.has_level for motion in motions)
    is_many = request.series is not None
    if has_intercept and is_many and not has_level:
        motions = [Motion("intercept", "intercept"), *motions]
    is_log = plain.family == "lognormal"
    lags = [
        int(motion.period) for motion in motions if motion.period.is_integer() and motion.period
    ]
    grid = Grid.of(placed, np.zeros(len(placed.firsts), np.int64), placed.is_seen)
    series = _each_series(placed, grid, is_log)
    design = SeriesDesign(
        **{each.name: getattr(plain, each.name) for each in fields(Design)},
        motions=motions,
        stamps=stamps,
        calendar=calendar,
        scaling=Scaling.of(series, lags, is_log),
        has_intercept=has_intercept and not (has_level or is_many),
    )
    notes = [note for note in notes if note.kind != "dropped-rows"]
    notes += [*placed.notes, *doubts.miscounted(placed, motions)]
    notes += doubts.still_series(stamped.labels, series) if is_many else ()
    return design, placed, list(dict.fromkeys(notes))


def _each_series(placed: Placed, grid: Grid, is_log: bool) -> list[np.ndarray]:
    edges = np.searchsorted(grid.series, np.arange(1, len(placed.firsts)))
    return np.split(grid.at(outcomes_of(placed, is_log)), edges)


def _extended(design: SeriesDesign, placed: Placed) -> tuple[SeriesDesign, Grid]:
    """With these rows absorbed. Those after a series' last target are left for a forecast."""
    placed.refuse_repeats()
    placed.require_rows(is_seen := placed.is_seen)
    grid, tracks = Grid.of(placed, placed.lengths(design.tracks), is_seen), []
    is_centred = design.has_intercept or any(motion.has_level for motion in design.motions)
    series = _each_series(placed, grid, design.is_log)
    known = {number: track for number, track in enumerate(design.tracks) if track.is_known}
    fresh = iter(design.scaling.scales_of([v for k, v in enumerate(series) if k not in known]))
    for number, values in enumerate(series):
        if track := known.get(number):
            tracks.append(track._replace(length=track.length + len(values)))
            continue
        centre = float(np.nanmean(values)) * is_centred if len(values) else math.nan
        own = float(placed.firsts[number]), len(values), centre, next(fresh)
        tracks.append(Track(placed.stamped.labels[number], *own))
    scales = np.array([track.scale for track in tracks])[placed.stamped.series[is_seen]]
    stretch = np.log(scales).sum() + (
        np.log(placed.values.y[is_seen]).sum() if design.is_log else 0
    )
    num_gaps = design.num_gaps + len(grid.rows) - int(is_seen.sum())
    jacobian = design.jacobian - float(stretch)
    return replace(design, tracks=tracks, jacobian=jacobian, num_gaps=num_gaps), grid


def _num_dropped(placed: Placed) -> int:
    """Rows whose target goes unused."""
    return int((~np.isnan(placed.values.y) & ~placed.is_seen).sum())


def _num_particles(design: SeriesDesign, dimension: int) -> int:
    size = sum(motion.size for motion in design.motions)
    affordable = _MOST_CARRIED // (len(design.tracks) * size * (size + 1))
    return min(max(affordable, _FEWEST_PARTICLES, _PARTICLES_PER_DIMENSION * dimension), 1000)
