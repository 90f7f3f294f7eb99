"""What a model offers and what a user has changed in it, found once for each run.

This module and `overrides.py` alone reflect on a model, or read its private hooks. Everything else
asks `abilities_of(model)`.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Literal, NamedTuple, TypeVar

import torch
from torch import Tensor

from torchsmc.core import overrides, protocols
from torchsmc.core.model import Model, Settings, Theta
from torchsmc.core.overrides import CONDITIONALS, DENSITIES, DENSITY_VALUES
from torchsmc.data.batch import Batch
from torchsmc.forms.form import Form
from torchsmc.problems import Problem
from torchsmc.runtime.devices import evaluating, sampling_mode

#: What a trial can show of a user's changes: that they alter the built-in prior or likelihood, tell
#: a mixture's components apart, or let in rows that the built-in model refuses.
Finding = Literal["prior", "likelihood", "labels", "rows"]
_Path = TypeVar("_Path", bound=protocols.FastPath)


class Methods(NamedTuple):
    """Whether something holds, for each method that a model's author may write."""

    log_prob: bool
    log_prior: bool
    sample_prior: bool
    predict: bool
    simulate: bool
    check: bool
    sample_latents: bool
    statistics: bool
    sample_globals: bool

    @classmethod
    def among(cls, names: frozenset[str]) -> "Methods":
        return cls(*map(names.__contains__, cls._fields))


@dataclass(frozen=True, eq=False)
class Traced:
    """What tracing `log_prob` has shown, for one run."""

    form: Form | None = None
    #: The fast paths that follow from the form.
    paths: protocols.FastPath | None = None
    why_not: str = ""


@dataclass(frozen=True)
class Abilities:
    """Use it and drop it. A trial on the next rows may replace it, and so may the next run."""

    # Fast paths. Each is None if the model lacks it, or a user has replaced what it stands for.
    by_coefficients: protocols.ByCoefficients | None
    fold: protocols.ClosedFormFold | None
    scaled_prior: protocols.ScaledPrior | None
    frequency_weights: protocols.FrequencyWeights | None
    sufficient_rows: protocols.SufficientRows | None
    pooled_densities: protocols.PooledPredictions | None
    pooled_predictions: protocols.PooledPredictions | None
    quantiles: protocols.PredictiveQuantiles | None
    fused_statistics: protocols.FusedStatistics | None
    compiled_chain: protocols.CompiledChain | None
    tuned_chains: protocols.SelfTuningChains | None
    partial_rows: protocols.TakesPartialRows | None
    #: Of a traced `log_prob`, from the opening of a fit's stream to the end of that run.
    form: Form | None
    #: What stopped the trace, to follow the word "since". Empty if nothing did, or none was needed.
    why_untraced: str

    #: The methods that anyone has written for this model, and those of them that a user wrote.
    defined: Methods
    users: Methods
    #: The parts of this model, or of one inside it, that are not the library's: names of methods,
    #: "priors", and each `Finding`.
    departures: frozenset[str]
    #: Whether `simulate` was written for another likelihood than the model now has.
    has_stale_simulate: bool
    #: Entries of `priors` that a user has replaced, and that a built-in `log_prior` derives.
    ignored_priors: list[str]

    # The model's private hooks, which `Model` describes.
    anchor: Tensor
    hyperparameters: tuple[str, ...]
    prefers_gibbs: bool
    takes_sparse: bool
    takes_codes: bool
    frame_categories: dict[str, list[str]]
    frame_orders: list[list[str]]
    #: None if the model knows no forms of data of its own.
    as_data: Callable[[object], object] | None
    #: For checked rows, as `log_prob` gets them. `cast` changes only their precision.
    prepare: Callable[[Batch], Batch]
    cast: Callable[[Batch], Batch]
    working_dtype: Callable[[Batch], torch.dtype]
    tiles: Callable[[int, Batch], Iterator[Batch]]
    simulate_mean: Callable[[Theta, Batch], Tensor]
    averages: Callable[[Theta, Tensor, Iterable[Batch]], Iterator[Tensor] | None]
    #: From draws, log weights and the number of rows. None if the model never has any.
    problems: Callable[[Theta, Tensor, int], Sequence[Problem]] | None
    settings: Callable[[], Settings]
    start: Mapping[str, Tensor]

    @property
    def has_users_likelihood(self) -> bool:
        return "log_prob" in self.departures

    @property
    def has_users_log_prior(self) -> bool:
        return "log_prior" in self.departures

    @property
    def has_users_densities(self) -> bool:
        return not self.departures.isdisjoint(DENSITIES)

    @property
    def has_users_conditionals(self) -> bool:
        return not self.departures.isdisjoint(CONDITIONALS)

    @property
    def is_built_in(self) -> bool:
        """Whether all densities are the library's own, so that they need no checks for slips."""
        return not self.has_users_densities and "sample_prior" not in self.departures

    @property
    def has_plain_prior(self) -> bool:
        """Whether the declared priors are the whole prior."""
        return not self.defined.log_prior and not self.defined.sample_prior

    @property
    def samples_own_prior(self) -> bool:
        """Whether `sample_prior` draws from `log_prior`, and not from the one that it replaced."""
        if self.users.log_prior:
            return self.users.sample_prior
        return self.defined.sample_prior or not self.defined.log_prior

    @property
    def outdated_density(self) -> str | None:
        """One that a user has changed, while the Gibbs conditionals that follow from it are ours.

        A change to the likelihood is known only once rows have been read.
        """
        users = self.users
        for part, finding in zip(DENSITIES, DENSITY_VALUES, strict=True):
            follows = part == "log_prob" and (users.sample_latents or users.statistics)
            if finding in self.departures and not (follows or users.sample_globals):
                return part
        return None

    def data_from(self, data: object) -> object:
        return self.as_data(data) if self.as_data else data


def abilities_of(model: Model) -> Abilities:
    """Within `running` this is a look-up. Elsewhere the model is examined at each call."""
    return _resolver.get()(model, model._findings, _traces.get({}).get(id(model), _UNTRACED))


@contextmanager
def running(model: Model) -> Iterator[None]:
    """Around a fit, a prediction or other work with a model: torch's modes, and its abilities.

    They are found afresh for each run, as a user may have patched the model since the last.
    """
    # There is room for the models inside this one, and for the twins that trials make.
    token, traces = _resolver.set(lru_cache(maxsize=16)(_resolve)), _traces.set({})
    try:
        with sampling_mode(model.device), evaluating(model):
            yield
    finally:
        _resolver.reset(token)
        _traces.reset(traces)


def note_trace(model: Model, traced: Traced) -> None:
    """It holds until the run ends, since a user may change the model before the next."""
    _traces.get({})[id(model)] = traced


def note_finding(model: Model, finding: Finding) -> None:
    """It stays with the model, and withdraws at once the fast paths that it bears on."""
    model._findings |= {finding}


def _resolve(model: Model, findings: frozenset[str], traced: Traced) -> Abilities:
    changes = overrides.changes_in(model)
    users, departures = Methods.among(changes.users), changes.departures

    def path(kind: type[_Path], *parts: str) -> _Path | None:
        if isinstance(traced.paths, kind):
            return traced.paths
        if not isinstance(model, kind):
            return None
        # No fast path is for rows that only a user's own `check` lets in.
        return model if departures.isdisjoint((*kind.stands_for, *parts, "rows")) else None

    if users.simulate or "log_prob" in findings:
        has_stale_simulate = overrides.is_newer(model, "log_prob", "simulate")
    else:
        has_stale_simulate = "log_prob" in departures
    cast, derived = partial(Model._prepare, model), () if users.log_prior else model._derived_priors
    return Abilities(
        by_coefficients=path(protocols.ByCoefficients),
        fold=path(protocols.ClosedFormFold),
        scaled_prior=path(protocols.ScaledPrior),
        frequency_weights=path(protocols.FrequencyWeights),
        sufficient_rows=path(protocols.SufficientRows),
        pooled_densities=path(protocols.PooledPredictions),
        pooled_predictions=path(protocols.PooledPredictions, "predict"),
        quantiles=path(protocols.PredictiveQuantiles),
        fused_statistics=path(protocols.FusedStatistics),
        compiled_chain=path(protocols.CompiledChain),
        tuned_chains=path(protocols.SelfTuningChains),
        partial_rows=path(protocols.TakesPartialRows),
        form=traced.form,
        why_untraced=traced.why_not,
        defined=Methods.among(changes.defined),
        users=users,
        departures=departures,
        has_stale_simulate=has_stale_simulate,
        ignored_priors=sorted(model._replaced_priors().intersection(derived)),
        anchor=model._anchor,
        hyperparameters=() if "log_prob" in departures else model._hyperparameters,
        prefers_gibbs=model._prefers_gibbs,
        takes_sparse=model._takes_sparse,
        takes_codes=model._takes_codes,
        frame_categories=model._frame_categories,
        frame_orders=model._frame_orders,
        as_data=model._as_data if "_as_data" in changes.defined else None,
        # A user who replaces both `check` and `log_prob` chooses the form of the rows.
        prepare=cast if users.check and users.log_prob else model._prepare,
        cast=cast,
        working_dtype=model._working_dtype,
        tiles=model._tiles,
        simulate_mean=model._simulate_mean,
        averages=model._averages,
        problems=model._warnings if "_warnings" in changes.defined else None,
        settings=model._settings,
        start=model._start_values(),
    )


_UNTRACED = Traced()
_traces: ContextVar[dict[int, Traced]] = ContextVar("traces")
_resolver: ContextVar[Callable[[Model, frozenset[str], Traced], Abilities]] = ContextVar(
    "resolver", default=_resolve
)
