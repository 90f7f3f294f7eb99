"""Which sampler fits a table, the options that it takes, and how it resumes from a checkpoint."""

import inspect
import math
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch.distributions import Distribution

from torchsmc.core.arguments import one_of, spelled
from torchsmc.core.audience import Audience, report_to
from torchsmc.core.model import Model, Theta
from torchsmc.errors import (
    ArgumentError,
    CheckpointError,
    DataError,
    InferenceWarning,
    refuse_unknown,
    warn,
)
from torchsmc.families import family_name
from torchsmc.gibbs.sampler import GibbsSampler
from torchsmc.models.multilevel.marginal import MAX_EFFECT_BYTES
from torchsmc.problems import Problem, action, option
from torchsmc.regression.dataset import TableDataset, ranks_for
from torchsmc.regression.design import Design
from torchsmc.regression.plan import count_groupings, has_one_plain_predictor
from torchsmc.regression.priors import is_learnt
from torchsmc.results.posterior import Posterior
from torchsmc.results.prior import NUM_DRAWS
from torchsmc.runtime import rng, storage
from torchsmc.smc.filter import ParticleFilter
from torchsmc.tables.options import SAMPLERS
from torchsmc.tables.output import printable

Sampler = ParticleFilter | GibbsSampler
#: A user's keywords, which the sampler that gets them checks.
Options = Mapping[str, Any]
# Coefficients that TensorBoard shows. More charts help nobody, and slow the run.
_CHARTS = 64
# Fewer say little about a spread. A judgement.
_FEWEST_PRIOR_DRAWS = 32
# Those that `GibbsSampler.fit` takes, and not the sampler itself.
_OF_A_RUN = ("num_draws", "burn_in", "thin")
#: Those that the table and the sampler both take.
SHARING = ("distributed", "timeout")
_OPTIONS: dict[type[Sampler], set[str]] = {
    ParticleFilter: set(inspect.signature(ParticleFilter).parameters) - {"model"},
    GibbsSampler: {
        "num_chains", "seed", "log_dir", "progress", "checkpoint", "checkpoint_every", "max_bytes",
        *SHARING, *_OF_A_RUN,
    },
}  # fmt: skip


@dataclass(frozen=True)
class Wishes:
    """What a first fit takes beside the table, and beside its sampler's options."""

    prior_scale: float
    priors: Mapping[str, Distribution | str] | None
    sampler: str | None
    prior_only: bool
    device: torch.device | str

    def __post_init__(self) -> None:
        if not 0 < self.prior_scale < math.inf:
            cause = f"the prior scale must be positive, got {self.prior_scale}"
            raise ArgumentError(cause, kind="out-of-range", parameter="prior_scale")


def verifying() -> str:
    return f"{action('verify')} on all the rows makes it exact"


def no_updates() -> Problem:
    return Problem(
        "not-updatable",
        "a fit with group terms cannot be updated if chains made it, since they need all the rows",
        "Fit the old and the new rows together. With one grouping, a fit with "
        f"{option('sampler', 'filter')} can take new groups",
    )


def split_options(options: Options) -> tuple[dict[str, Any], dict[str, Any]]:
    """Those for the table, and those for the fit. `seed` is the sampler's."""
    of_table = set(inspect.signature(TableDataset).parameters) - {"seed", "like"}
    of_samplers = set().union(*_OPTIONS.values())
    refuse_unknown(options, of_table | of_samplers)
    table, fit = ({k: v for k, v in options.items() if k in own} for own in (of_table, of_samplers))
    return table, fit


def groupings_for_chains(
    formula: str | None, family: str | None, priors: Mapping[str, object] | None
) -> int:
    """As `blocks_for_chains`, at least, before any row is read."""
    count = count_groupings(formula)
    if (
        not count
        or not has_one_plain_predictor(formula)
        or family_name(str(family)) == "multinomial"
    ):
        return 0
    given = priors.values() if isinstance(priors, Mapping) else ()
    return 0 if any(map(is_learnt, given)) else count


def blocks_for_chains(design: Design) -> int:
    """Beside smooths or other predictors, group effects are coefficients like any others."""
    return 0 if design.is_general else len(design.blocks)


def choose_sampler(name: str | None, num_terms: int, options: Options) -> type[Sampler]:
    """For so many group terms. It refuses what does not suit, so call it before any long work."""
    if name is not None:
        one_of("sampler", name, *SAMPLERS)
    is_gibbs = num_terms > 0 and name != "filter"
    if name == "gibbs" and not num_terms:
        cause = (
            "the sampler 'gibbs' needs group terms, such as (1 | g), in a formula with one "
            "predictor, no smooths and no learnt priors"
        )
        raise ArgumentError(cause, kind="sampler", parameter="sampler", remedy="Leave it out")
    if not is_gibbs and num_terms > 1:
        cause = "the sampler 'filter' takes one group term, such as (1 | g), (x | g) or (x || g)"
        remedy = "Leave it out for crossed or nested groupings"
        raise ArgumentError(cause, kind="sampler", parameter="sampler", remedy=remedy)
    if not is_gibbs and num_terms and options.get("distributed"):
        cause = "the sampler 'filter' takes each group whole, and ranks share a table by its rows"
        remedy = f"Leave out {spelled('sampler')} or {spelled('distributed')}"
        raise ArgumentError(cause, kind="not-distributed", parameter="sampler", remedy=remedy)
    kind, other = (GibbsSampler, ParticleFilter) if is_gibbs else (ParticleFilter, GibbsSampler)
    refuse_unknown(options, _OPTIONS[kind] | _OPTIONS[other])
    for given in options:
        if given not in _OPTIONS[kind] and not (given == "max_bytes" and num_terms):
            fitted = "a formula with group terms" if is_gibbs and not name else "this formula"
            own = ["num_chains", "num_draws"] if is_gibbs else ["num_particles"]
            raise ArgumentError(
                f"{spelled(given)} is an option of {other.__name__}, but {fitted} is fitted by "
                f"{kind.__name__}, which takes {' and '.join(map(spelled, own))}",
                kind="other-sampler",
                parameter=given,
            )
    return kind


def make_filter(
    model: Model, design: Design, options: Options, notes: list[Problem]
) -> ParticleFilter:
    """Its charts and warnings use the table's names, and its warnings also go into `notes`."""
    sampler = ParticleFilter(model, **{"shuffle": False, **options})  # the rows are shuffled
    report_to(sampler, table_audience(design, notes))
    return sampler


def table_audience(design: Design, notes: list[Problem]) -> Audience:
    return Audience(partial(_charted_draws, design), partial(_report, design, notes))


def make_chains(
    model: Model, design: Design, options: Options, notes: list[Problem]
) -> GibbsSampler:
    """As `make_filter`."""
    sampler = GibbsSampler(model, **{k: v for k, v in options.items() if k not in _OF_A_RUN})
    report_to(sampler, Audience(partial(_printable_draws, design), partial(_report, design, notes)))
    return sampler


def _report(design: Design, notes: list[Problem], problem: Problem) -> None:
    # A table is standardised already, and its fit chooses the model's form, moves and quadrature.
    easier = (
        f"Narrow the priors with {option('priors')}, leave out terms that the rows say little "
        f"about, or raise {option('num_particles')}"
    )
    remedies = {
        "prior-conflict": f"Widen the prior, with {option('prior_scale')} or {option('priors')}",
        "vague-start": "The terms leave almost no noise: look at the target, or give sigma a prior "
        "that keeps it from zero",
        "coarse-quadrature": f"Use {option('sampler', 'gibbs')}",
        **dict.fromkeys(["not-mixed", "still-spreading"], easier),
        **dict.fromkeys(["update-error", "rival-mode"], verifying()),
    }
    if problem.parameter == "discount":  # such rows cannot be verified
        remedies = {}
    renamed = problem.renamed(design.name_of)
    notes.append(replace(renamed, remedy=remedies.get(problem.kind, problem.remedy)))
    warn(notes[-1], InferenceWarning)


def draw_prior(model: Model, options: Options) -> Posterior:
    """By default there are fewer draws where many group effects would outgrow `max_bytes`."""
    numbers = sum((p.batch_shape + p.event_shape).numel() for p in model.priors.values())
    affordable = options.get("max_bytes", MAX_EFFECT_BYTES) // (8 * numbers)
    usual = min(max(affordable, _FEWEST_PRIOR_DRAWS), NUM_DRAWS)
    count = options.get("num_particles", options.get("num_draws"))
    seed = rng.fresh_seed() if options.get("seed") is None else options["seed"]
    seed = ranks_for(options).gather(seed)[0]
    return Posterior.from_prior(model, usual if count is None else count, seed=seed)


def run_sampler(
    sampler: Sampler, rows: object, options: Options
) -> tuple[Posterior, list[Problem]]:
    """From the `checkpoint` if it exists. Also gives notes on the options that this overrides."""
    fit: Callable[[], Posterior] = partial(
        sampler.fit, rows, **{name: options[name] for name in _OF_A_RUN if name in options}
    )
    ranks, path = ranks_for(options), options.get("checkpoint")
    path = ranks.gather(path if path is not None and os.path.exists(path) else None)[0]
    if path is None:
        return fit(), []
    remedy = f"To start afresh, delete it or choose another {spelled('checkpoint')}"
    try:
        with ranks.together():
            saved = storage.read(path)
    except CheckpointError as error:
        raise CheckpointError(replace(error.problem, cause=str(error), remedy=remedy)) from None
    try:
        sampler.load_state_dict(saved)
    except CheckpointError as error:
        is_other = error.kind == "other-model"
        cause = "it was saved for other rows, columns, priors or family" if is_other else error
        raise CheckpointError(
            f"cannot resume from {path}: {cause}",
            kind=error.kind,
            parameter="checkpoint",
            remedy=remedy,
        ) from error
    try:
        return fit(), _overridden(sampler, saved, options)
    except DataError as error:
        raise DataError(
            f"cannot resume from {path}: it was saved for other rows or columns",
            kind="other-rows",
            parameter="checkpoint",
            remedy=f"Use the files and options that it was made with. {remedy}",
        ) from error


def _overridden(sampler: Sampler, saved: Mapping[str, Any], options: Options) -> list[Problem]:
    kept = {}
    if isinstance(sampler, GibbsSampler):
        kept = {"num_chains": saved["num_chains"], "seed": int(saved["seed"])}
    elif state := saved["state"]:
        kept = {"num_particles": len(state["cloud"]["positions"]), "seed": state["seed"]}
    return [
        Problem(
            "ignored-option",
            f"resumed from {options['checkpoint']}, which has {option(name, value)}, and so "
            f"ignored {option(name, options[name])}",
            "Delete it to start afresh",
            name,
        )
        for name, value in kept.items()
        if options.get(name) not in (None, value)
    ]


def _printable_draws(design: Design, draws: Theta) -> Theta:
    return {printable(name): values for name, values in design.lines(draws).items()}


def _charted_draws(design: Design, draws: Theta) -> Theta:
    lines = list(_printable_draws(design, draws).items())
    return dict(lines[:_CHARTS] + lines[_CHARTS:][-1:])
