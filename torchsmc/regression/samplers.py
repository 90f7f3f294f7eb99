"""Which sampler fits a table, the options that it takes, and how it resumes from a checkpoint."""

import inspect
import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from torchsmc.core.model import Model, Theta
from torchsmc.data.store import RowStore
from torchsmc.errors import CheckpointError, DataError, InferenceWarning, brief, warn
from torchsmc.gibbs.sampler import GibbsSampler
from torchsmc.models.multilevel.marginal import MAX_EFFECT_BYTES
from torchsmc.regression.coefficients import in_user_units, in_user_words, named_draws
from torchsmc.regression.dataset import TableDataset
from torchsmc.regression.design import Design
from torchsmc.results.posterior import Posterior
from torchsmc.results.prior import NUM_DRAWS
from torchsmc.runtime import storage
from torchsmc.smc.filter import ParticleFilter
from torchsmc.tables.options import SAMPLERS
from torchsmc.tables.output import printable

Sampler = ParticleFilter | GibbsSampler
# Coefficients that TensorBoard shows. More charts help nobody, and slow the run.
_CHARTS = 64
# Fewer say little about a spread. A judgement.
_FEWEST_PRIOR_DRAWS = 32
# Those that `GibbsSampler.fit` takes, and not the sampler itself.
_OF_A_RUN = ("num_draws", "burn_in", "thin")
_OPTIONS: dict[type[Sampler], set[str]] = {
    ParticleFilter: set(inspect.signature(ParticleFilter).parameters) - {"model"},
    GibbsSampler: {
        "num_chains", "seed", "log_dir", "progress", "checkpoint", "checkpoint_every", "max_bytes",
        *_OF_A_RUN,
    },
}  # fmt: skip
_FLAGS = {"num_particles": "--particles", "num_chains": "--chains", "num_draws": "--draws"}
NO_UPDATES = (
    "a fit with group terms cannot be updated if chains made it, since they need all the rows. Fit "
    "the old and the new rows together. With one grouping, a fit with sampler='filter' (--sampler "
    "filter) can take new groups"
)
ONE_TERM = (
    "the sampler 'filter' takes one group term, such as (1 | g), (x | g) or (x || g). Leave it out "
    "for crossed or nested groupings"
)


def split_options(options: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Those for the table, and those for the fit. `seed` is the sampler's."""
    of_table = set(inspect.signature(TableDataset).parameters) - {"seed", "like"}
    of_samplers = set().union(*_OPTIONS.values())
    if unknown := [name for name in options if name not in of_table | of_samplers]:
        raise TypeError(f"got an unexpected keyword argument {unknown[0]!r}")
    table, fit = ({k: v for k, v in options.items() if k in own} for own in (of_table, of_samplers))
    return table, fit


def choose_sampler(name: str | None, num_terms: int, options: Mapping[str, Any]) -> type[Sampler]:
    """For so many group terms. It refuses what does not suit, so call it before any long work."""
    if name not in (None, *SAMPLERS):
        raise ValueError(f"sampler must be 'filter' or 'gibbs', got {brief(repr(name))}")
    if name == "gibbs" and not num_terms:
        raise ValueError("the sampler 'gibbs' needs group terms, such as (1 | g): leave it out")
    is_gibbs = num_terms > 0 and name != "filter"
    if not is_gibbs and num_terms > 1:
        raise ValueError(ONE_TERM)
    kind, other = (GibbsSampler, ParticleFilter) if is_gibbs else (ParticleFilter, GibbsSampler)
    for option in options:
        if option not in _OPTIONS[kind] | _OPTIONS[other]:
            raise TypeError(f"got an unexpected keyword argument {option!r}")
        if option not in _OPTIONS[kind] and not (option == "max_bytes" and num_terms):
            flag = f" ({_FLAGS[option]})" if option in _FLAGS else ""
            fitted = (
                "this formula" if name else f"a formula with{'out' * (not num_terms)} group terms"
            )
            own = "num_chains and num_draws (--chains, --draws)"
            raise ValueError(
                f"{option}{flag} is an option of {other.__name__}, but {fitted} is fitted by "
                f"{kind.__name__}, which takes {own if is_gibbs else 'num_particles (--particles)'}"
            )
    return kind


def make_filter(
    model: Model, design: Design, options: Mapping[str, Any], notes: list[str]
) -> ParticleFilter:
    """Its charts and warnings use the table's names, and its warnings also go into `notes`."""
    sampler = ParticleFilter(model, **{"shuffle": False, **options})  # the rows are shuffled
    sampler._for_board = partial(_for_board, design)
    sampler._on_problem = partial(_report, design, notes)
    return sampler


def make_chains(
    model: Model, design: Design, options: Mapping[str, Any], notes: list[str]
) -> GibbsSampler:
    """As `make_filter`."""
    sampler = GibbsSampler(model, **{k: v for k, v in options.items() if k not in _OF_A_RUN})
    sampler._view = partial(_printable_draws, design)
    sampler._on_problem = partial(_report, design, notes)
    return sampler


def _report(design: Design, notes: list[str], problem: str) -> None:
    notes.append(in_user_words(design, problem))
    warn(notes[-1], InferenceWarning)


def draw_prior(model: Model, options: Mapping[str, Any]) -> Posterior:
    """By default there are fewer draws where many group effects would outgrow `max_bytes`."""
    numbers = sum((p.batch_shape + p.event_shape).numel() for p in model.priors.values())
    affordable = options.get("max_bytes", MAX_EFFECT_BYTES) // (8 * numbers)
    usual = min(max(affordable, _FEWEST_PRIOR_DRAWS), NUM_DRAWS)
    count = options.get("num_particles", options.get("num_draws"))
    return Posterior.from_prior(model, usual if count is None else count, seed=options.get("seed"))


def run_sampler(
    sampler: Sampler, rows: RowStore, options: Mapping[str, Any]
) -> tuple[Posterior, list[str]]:
    """From the `checkpoint` if it exists. Also gives notes on the options that this overrides."""
    fit: Callable[[], Posterior] = partial(
        sampler.fit, rows, **{name: options[name] for name in _OF_A_RUN if name in options}
    )
    path = options.get("checkpoint")
    if path is None or not os.path.exists(path):
        return fit(), []
    remedy = "To start afresh, delete it or choose another --checkpoint"
    try:
        saved = storage.read(path)
    except CheckpointError as error:
        raise CheckpointError(f"{error}. {remedy}") from None
    try:
        sampler.load_state_dict(saved)
    except CheckpointError as error:
        is_other_model = "different model" in str(error)
        cause = (
            "it was saved for other rows, columns, priors or family" if is_other_model else error
        )
        raise CheckpointError(f"cannot resume from {path}: {cause}. {remedy}") from error
    try:
        return fit(), _overridden(sampler, saved, options)
    except DataError as error:
        raise DataError(
            f"cannot resume from {path}: it was saved for other rows or columns. Use the files "
            f"and flags that it was made with. {remedy}"
        ) from error


def _overridden(
    sampler: Sampler, saved: Mapping[str, Any], options: Mapping[str, Any]
) -> list[str]:
    kept = {}
    if isinstance(sampler, GibbsSampler):
        kept = {"num_chains": saved["num_chains"], "seed": int(saved["seed"])}
    elif state := saved["state"]:
        kept = {"num_particles": len(state["cloud"]["positions"]), "seed": state["seed"]}
    flags = {**_FLAGS, "seed": "--seed"}
    return [
        f"resumed from {options['checkpoint']}, which has {flags[name]} {value}, and so ignored "
        f"{flags[name]} {options[name]}. Delete it to start afresh"
        for name, value in kept.items()
        if options.get(name) not in (None, value)
    ]


def _printable_draws(design: Design, draws: Theta) -> Theta:
    return {printable(name): values for name, values in named_draws(design, draws).items()}


def _for_board(design: Design, posterior: Posterior) -> Posterior:
    named = in_user_units(design, posterior)
    draws = list(named.draws.items())
    shown = draws[:_CHARTS] + draws[_CHARTS:][-1:]
    return replace(named, _draws={printable(name): values for name, values in shown})
