"""What a fit returns."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor

from torchsmc.core import evaluation, labels
from torchsmc.core.abilities import running
from torchsmc.core.model import Model, Theta
from torchsmc.core.reading import read_in_order
from torchsmc.core.series import Carried, SeriesModel, States
from torchsmc.data.batch import Batch
from torchsmc.data.ledger import Ledger
from torchsmc.data.series import as_data
from torchsmc.density.cloud import effective_sample_size
from torchsmc.errors import ArgumentError, brief
from torchsmc.models.multilevel.joint import with_joint
from torchsmc.results import (
    diagnostics,
    export,
    mapping,
    predictive,
    prior,
    saving,
    series,
    summary,
)
from torchsmc.results.checks.batches import check_batches
from torchsmc.results.checks.result import Check
from torchsmc.results.history import Step
from torchsmc.results.loo.fitted import FittedRows
from torchsmc.results.loo.one_step import OneStep
from torchsmc.results.loo.result import Loo
from torchsmc.results.loo.tally import leave_one_out
from torchsmc.results.parts import Parts
from torchsmc.results.weighted import by_name, weighted_mean, weighted_quantiles, weighted_spread
from torchsmc.runtime import resampling, rng, storage

# The most that each row is evaluated under, where chains have made many. They are then nearly
# independent, and leave a Monte Carlo error of about 0.03 sd.
_DRAWS_FOR_ROWS = 2000
# The `Parts` that users do not see, whose fields here start with an underscore.
_HIDDEN = (
    "draws",
    "ledger",
    "inflation",
    "joint",
    "moments",
    "checksum",
    "relabellings",
    "carried",
)


@dataclass(eq=False, repr=False)
class Posterior:
    """Weighted draws of the parameters, in float64 on the model's device. Samplers build it.

    With normalised weights w, a mean is Σ w θ and the ESS is 1 / Σ w².

    Example:
        >>> import torch, torchsmc
        >>> model = torchsmc.models.LogisticRegression(1)
        >>> x, y = torch.tensor([[-1.0], [1.0]] * 50), torch.tensor([0, 1] * 45 + [1, 0] * 5)
        >>> posterior = torchsmc.ParticleFilter(model, seed=0, progress=False).fit((x, y))
        >>> low, high = posterior.quantile([0.025, 0.975])["beta"]
        >>> bool(low < 2.2 < high)
        True
        >>> print(f"{posterior.predict([[1.0]]).item():.1f}")
        0.9
        >>> posterior.save("posterior.pt")
        >>> torchsmc.Posterior.load("posterior.pt", model).num_rows
        100
    """

    model: Model
    _draws: Theta
    #: Normalised, `[draws]`.
    log_weights: Tensor
    #: NaN where the method gives none.
    log_evidence: float
    #: Whether the only error left is Monte Carlo error.
    exact: bool
    num_rows: int
    _ledger: Ledger
    #: One record for each step of a filter.
    history: Sequence[Step] = ()
    #: For Markov chains, whose draws lie one chain after another.
    num_chains: int | None = None
    r_hat: Mapping[str, Tensor] | None = None
    autocorrelation_time: Mapping[str, Tensor] | None = None
    #: What the sampler chose for itself, such as a batch size.
    info: dict[str, Any] = field(default_factory=dict)
    _inflation: float = 1.0
    _joint: "Posterior | None" = None
    _moments: dict[str, Theta] = field(default_factory=dict)
    _checksum: str | None = None
    _relabellings: dict[str, list[int]] | None = None
    _carried: Carried | None = None

    @classmethod
    def from_prior(
        cls, model: Model, num_draws: int = prior.NUM_DRAWS, *, seed: int | None = None
    ) -> "Posterior":
        """Draws from the model's prior: the posterior of no rows.

        Its `simulate` and `predict_interval` show what the priors expect, before any fit.

        Example:
            >>> import torchsmc
            >>> prior = torchsmc.Posterior.from_prior(torchsmc.models.PoissonRegression(1), seed=0)
            >>> prior.simulate([[0.0], [1.0]], 100).shape
            torch.Size([100, 2])
        """
        return assemble(prior.from_prior(model, num_draws, seed), cls)

    @property
    def joint(self) -> "Posterior":
        """The posterior of all the parameters, among them a multilevel model's group effects.

        `GibbsSampler` keeps those here alone, in float32, and for as many draws as its `max_bytes`
        allows. Their `mean`, `stddev` and `mcse` are still those of the whole run.
        """
        return self._joint or self

    @cached_property
    def draws(self) -> Theta:
        """Each `[draws, ...]`, to be weighted by `log_weights`. Mixture labels are aligned."""
        draws = self._draws
        if components := labels.components_of(self.model, self._relabellings):
            draws = labels.align(components, draws, self._weights)[0]
        return labels.in_order(self.model, draws, self._weights, components is not None)

    @cached_property
    def mean(self) -> Theta:
        mean = partial(weighted_mean, weights=self._weights)
        return self._unless_known("mean", lambda own: by_name(mean, own))

    @cached_property
    def stddev(self) -> Theta:
        return self._unless_known("sd", lambda own: self._spreads(own, self._weights))

    @cached_property
    def mcse(self) -> Theta:
        """The Monte Carlo standard error of each mean, with the estimated error of any update."""
        times, extra = self.autocorrelation_time or {}, {}
        # An error of ε nats in the log weights moves a mean by at most ε sds.
        in_sds = self.info.get("sample_error", 0)
        if components := labels.components_of(self.model, self._relabellings):
            extra = labels.alignment_variance(components, self.draws, self._weights)

        def error(name: str, spread: Tensor) -> Tensor:
            variance = spread.square() * times.get(name, self._inflation)
            variance = variance + (in_sds * self.stddev[name]).square()
            return (variance + extra.get(name, 0)).sqrt()

        def errors(draws: Theta) -> Theta:
            return {k: error(k, v) for k, v in self._spreads(draws, self._weights.square()).items()}

        return self._unless_known("mcse", errors)

    @property
    def ess(self) -> float:
        """(Σw)² / Σw²; for Markov chains, the draws over the longest autocorrelation time."""
        times = [t.nan_to_num(0.0).max() for t in (self.autocorrelation_time or {}).values()]
        return effective_sample_size(self.log_weights) / (float(max(times, default=0)) or 1.0)

    @property
    def accesses(self) -> int:
        """Rows handed over for a sweep, however many particles saw them."""
        return self._ledger.accesses

    @property
    def evaluations(self) -> int:
        """Particles × rows evaluated."""
        return self._ledger.evaluations

    def access_profile(self) -> list[tuple[int, int, float]]:
        """`(start, stop, accesses per row)` for stretches of rows, in the order absorbed."""
        return self._ledger.profile()

    def quantile(self, q: float | Sequence[float] | Tensor) -> Theta:
        """Weighted quantiles. Several levels give a leading axis, as in `torch.quantile`."""
        levels = torch.as_tensor(q, dtype=torch.float64, device=self.log_weights.device)
        if not ((levels >= 0) & (levels <= 1)).all():
            cause = f"quantile levels must lie in [0, 1], got {brief(q)}"
            raise ArgumentError(cause, kind="out-of-range", parameter="q")
        return by_name(lambda own: weighted_quantiles(own, self._weights, levels), self.draws)

    def sample(self, n: int, *, seed: int | None = None) -> Theta:
        """`n` equally weighted draws, with replacement. Without a seed, each call differs."""
        picks = resampling.invert_cdf(self._weights, rng.uniform((n,), self._generator_for(seed)))
        return {name: values[picks] for name, values in self.draws.items()}

    def map(self, function: Callable[[Theta], Mapping[str, Tensor]]) -> "Posterior":
        """The posterior of functions of the parameters, with the same weights and chains.

        It has no model, so it summarises, plots and saves, but does not predict.

        Args:
            function: Takes `draws`, and returns a dict of tensors `[draws, ...]`.

        Example:
            >>> import torch, torchsmc
            >>> model = torchsmc.models.LogisticRegression(1)
            >>> x, y = torch.tensor([[-1.0], [1.0]] * 50), torch.tensor([0, 1] * 45 + [1, 0] * 5)
            >>> posterior = torchsmc.ParticleFilter(model, seed=0, progress=False).fit((x, y))
            >>> effect = posterior.map(lambda theta: {"is_positive": theta["beta"][:, 0] > 0})
            >>> effect.mean["is_positive"].item()
            1.0
        """
        return with_draws(self, mapping.mapped(function, self.draws))

    def log_predictive(self, batch: object) -> Tensor:
        """The log posterior predictive density of each row: `[rows]`.

        Rows that carry state are taken to follow the fitted ones, and each is given all before it.
        The fitted rows themselves get their `one_step` scores. A gap gets NaN.
        """
        if isinstance(self.model, SeriesModel):
            parts = parts_of(self._beside_model)
            rows, is_fitted = series.read_scored(parts, batch)
            if is_fitted:
                return self.one_step(as_data(rows)).pointwise
            return series.log_predictive(parts, rows)
        joint = self._for_rows
        with running(self.model):
            return torch.cat([
                evaluation.log_predictive(self.model, joint.draws, joint.log_weights, rows)
                for rows in read_in_order(batch, self.model)
            ])  # fmt: skip

    def forecast(self, future: object, num_draws: int = 1000, *, seed: int | None = None) -> Batch:
        """Paths of outcomes after the fitted rows: `[draws, steps, ...]`, equally weighted.

        They have the uncertainty of the parameters, the states and the rows.

        Args:
            future: A number of steps. If the rows have covariates, those of the rows to come, with
                or without outcomes, which are ignored. After a fit of `data.Series`, a number gives
                `[draws, steps, series, ...]`, with the series in the order of their first rows, and
                a `Series` gives `[draws, rows, ...]`.
            num_draws: Each has one draw of the parameters.
            seed: Without one, each call differs.
        """
        own = self._beside_model
        return series.forecast(own, parts_of(own), future, num_draws, own._generator_for(seed))

    def filtered(self, data: object) -> States:
        """The `mean` and `stddev` of each row's state, given its series up to and with that row.

        Both are `[rows, ...]`, and average over this posterior's parameters.

        Args:
            data: Series from their beginnings, such as the fitted ones.
        """
        own = self._beside_model
        return series.moments(own, own._carried, data, smooths=False)

    def smoothed(self, data: object) -> States:
        """As `filtered`, but given all the rows of `data`."""
        own = self._beside_model
        return series.moments(own, own._carried, data, smooths=True)

    def one_step(self, data: object, start: int = 0, *, seed: int | None = 0) -> OneStep:
        """A backtest: each row's log density, given only the rows before it.

        The parameters too are learnt from those alone, by a filter that takes the rows in turn.
        The result has `pointwise`, their sum `elpd` and its `se`. `torchsmc.compare` ranks results.

        Args:
            data: Series from their beginnings.
            start: So many rows are only learnt from. With none, `elpd` is the log evidence.
            seed: Of that filter.
        """
        from torchsmc.smc.series.backtest import backtest  # it runs a filter, which makes these

        series.require_series(self.model, "one_step")
        example = self._carried and self._carried.example
        return backtest(self.model, len(self.log_weights), data, example, start, seed)

    def predict(self, x: object) -> Tensor:
        """The posterior mean of the model's `predict`, such as P(y = 1 | x): `[rows, ...]`.

        Args:
            x: Inputs, in which the result is differentiable if they require a gradient. Or a
                `DataLoader` of them, with or without outcomes. Rows come in its order, or in its
                dataset's if it shuffles.
        """
        return predictive.predict(self.model, self._for_rows, x)

    def loo(self, data: object, *, progress: bool = True) -> Loo:
        """How well the model predicts each fitted row from the others, without refitting.

        The result has `elpd`, `se` and `p_eff`, and for each row `pointwise` and `pareto_k`. An
        `InferenceWarning` names the rows where it is unreliable. `torchsmc.compare` ranks results.

        Args:
            data: The rows that were fitted, in any form that a sampler takes, and in any order.
                One copy of a regression's row is left out, whatever its "weights".
            progress: Whether to show a progress bar.

        Example:
            >>> import torch, torchsmc
            >>> x, noise = torch.randn(2, 500, 1, generator=torch.Generator().manual_seed(0))
            >>> rows, model = (x, x + noise), torchsmc.models.LinearRegression(1)
            >>> loo = torchsmc.ParticleFilter(model, seed=0, progress=False).fit(rows).loo(rows)
            >>> round(loo.p_eff), loo.pointwise.shape
            (3, torch.Size([500]))
        """
        remedy = "Use one_step(data), whose result compare() takes too"
        series.refuse_series(self.model, "leave-one-out", remedy)
        return leave_one_out(self._for_rows, self._fitted_rows, data, progress)

    def predict_interval(
        self, x: object, interval: float = 0.95, *, of: str = "outcome", progress: bool = False
    ) -> tuple[Tensor, Tensor]:
        """The lower and upper ends of each row's central interval, each `[rows, ...]`.

        The same call gives the same ends. Those of a discrete outcome are values that it can
        take, and with them the interval holds at least its share.

        Args:
            x: As for `simulate`.
            interval: The share that it holds.
            of: "outcome" for a new y, or "mean" for what the model's `predict` gives.
            progress: Whether to show a progress bar.
        """
        ends = predictive.predict_interval(self.model, self._for_rows, x, interval, of, progress)
        return ends[0], ends[1]

    def simulate(
        self, x: object, num_draws: int, *, seed: int | None = None, progress: bool = False
    ) -> Tensor:
        """New outcomes from the model's `simulate`: `[draws, rows, ...]`, equally weighted.

        Args:
            x: As for `predict`. For a model with no inputs, such as a mixture, a number of rows.
            num_draws: Each uses one draw of the parameters for all the rows.
            seed: Without one, each call differs.
            progress: Whether to show a progress bar.
        """
        own = self._beside_model
        generator = own._generator_for(seed)
        theta = predictive.pick_draws(own._for_rows, num_draws, generator)
        return predictive.simulate(self.model, theta, x, generator, progress)

    def check(self, data: object, *, seed: int | None = 0, progress: bool = True) -> Check:
        """Where the rows differ from those that the model simulates. Print it, or plot it.

        It looks for curves along the columns of x, a wrong average, a spread that changes or is too
        wide, excess zeros and heavy tails, in a random sample of at most 50,000 rows. It needs
        `Model.simulate`.

        Args:
            data: Fitted rows or new ones, in any form that a sampler takes. The outcome is the
                last part of a batch, or its "y".
            seed: Of the sample and the simulations.
            progress: Whether to show a progress bar.

        Example:
            >>> import torch, torchsmc
            >>> x, noise = torch.randn(2, 500, 1, generator=torch.Generator().manual_seed(0))
            >>> rows, model = (x, x**2 + noise), torchsmc.models.LinearRegression(1)
            >>> check = torchsmc.ParticleFilter(model, seed=0, progress=False).fit(rows).check(rows)
            >>> check.findings[0].kind, check.findings[0].column
            ('curve', 'x[:, 0]')
        """
        return check_batches(self._for_rows, data, seed, progress)

    def summary(self, interval: float = 0.95, *, max_rows: int = 200) -> str:
        """A table of mean, sd, central interval and Monte Carlo error, to print."""
        return summary.summarise(self, predictive.tails_of(interval), max_rows)

    def to_arviz(self, data: object = None) -> Any:
        """ArviZ ignores weights, so unequal ones are resampled to as many draws as their ESS.

        Args:
            data: The fitted rows. They add the groups `log_likelihood`, `posterior_predictive` and
                `observed_data`, each with a variable "y", and a multilevel model's effects. If
                draws × rows would not fit in memory, it raises a `MemoryError`.
        """
        return export.to_arviz(self if data is None else self._for_rows, self._fitted_rows, data)

    def state_dict(self) -> dict[str, Any]:
        return saving.state_of(parts_of(self))

    @classmethod
    def from_state_dict(cls, state: dict[str, Any], model: Model | None = None) -> "Posterior":
        return assemble(saving.parts_from(state, model), cls)

    def save(self, path: storage.PathLike) -> None:
        storage.write(self.state_dict(), path)

    @classmethod
    def load(cls, path: storage.PathLike, model: Model | None = None) -> "Posterior":
        """Open a saved posterior on `model`'s device. Files hold no code, hence the model.

        One that `map` made needs none.
        """
        return cls.from_state_dict(storage.read(path), model)

    def __repr__(self) -> str:
        return f"Posterior({', '.join(self._draws)}: {summary.footer(self)})"

    def _diagnosed(self) -> "Posterior":
        """Itself. Any chains' diagnostics are now those of its own draws."""
        if self.num_chains is not None:
            self.r_hat, self.autocorrelation_time = (
                diagnostics.OnDemand(diagnostic, self, self._draws)
                for diagnostic in (diagnostics.r_hat, diagnostics.autocorrelation_time)
            )
        return self

    @property
    def _beside_model(self) -> "Posterior":
        """Itself, or a copy on the device to which the model has been moved since."""
        if self.log_weights.device == self.model.device:
            return self
        return self.from_state_dict(self.state_dict(), self.model)

    @property
    def _for_rows(self) -> "Posterior":
        """The draws to evaluate rows with. Chains with group effects are evenly thinned."""
        if isinstance(self.model, mapping.NoModel):
            mapping.refuse_rows()
        remedy = "Use forecast() to predict, and one_step(data) to score or compare"
        series.refuse_series(self.model, "this method", remedy)
        return self._beside_model._thinned

    @cached_property
    def _thinned(self) -> "Posterior":
        if self._joint is None or self._joint.num_chains is None:
            return self.joint
        return assemble(parts_of(self._joint).thinned(_DRAWS_FOR_ROWS))

    @property
    def _fitted_rows(self) -> FittedRows | None:
        # A filter that took each group as one row, and got its effects later, counted the groups.
        counted_groups = self._joint is not None and not self.num_chains
        return None if counted_groups else FittedRows(self.num_rows, self._checksum)

    @cached_property
    def _weights(self) -> Tensor:
        return self.log_weights.exp()

    @cached_property
    def _generator(self) -> torch.Generator:
        # Seeded by the draws, so that one seed gives one result here too.
        first = next(iter(self._draws.values()))
        return self._seeded(hash(float(first.nan_to_num().sum())) % 2**62)

    def _generator_for(self, seed: int | None) -> torch.Generator:
        return self._generator if seed is None else self._seeded(seed)

    def _seeded(self, seed: int) -> torch.Generator:
        return rng.make_generator(seed, self.log_weights.device)

    def _unless_known(self, moment: str, compute: Callable[[Theta], Theta]) -> Theta:
        known = self._moments.get(moment, {})
        found = known | compute({k: v for k, v in self.draws.items() if k not in known})
        return {name: found[name] for name in self.draws}

    def _spreads(self, draws: Theta, weights: Tensor) -> Theta:
        return by_name(lambda own, mean: weighted_spread(own, weights, mean), draws, self.mean)


def assemble(parts: Parts, kind: type[Posterior] = Posterior) -> Posterior:
    """How samplers build a posterior. Chains get their diagnostics when those are first read."""
    fields = {f"_{k}" if k in _HIDDEN else k: v for k, v in vars(parts).items()}
    fields["_joint"] = parts.joint and assemble(parts.joint, kind)
    posterior = kind(**fields)
    return posterior._diagnosed() if parts.r_hat is None else posterior


def parts_of(posterior: Posterior) -> Parts:
    """What it was assembled from. No tensor is copied."""
    names = Parts.__dataclass_fields__
    fields = {k: getattr(posterior, f"_{k}" if k in _HIDDEN else k) for k in names}
    fields["joint"] = posterior._joint and parts_of(posterior._joint)
    return Parts(**fields)


def with_draws(posterior: Posterior, draws: Theta) -> Posterior:
    """Of quantities that were computed from its draws, one for each, such as in other units."""
    parts, model = parts_of(posterior), mapping.NoModel(posterior.log_weights.device)
    return assemble(replace(parts.with_draws(draws), model=model, joint=None), type(posterior))


def for_rows(posterior: Posterior) -> Posterior:
    """The draws to evaluate rows with: all parameters, with any group effects' chains thinned."""
    return posterior._for_rows


def generator_for(posterior: Posterior, seed: int | None) -> torch.Generator:
    """Without a seed it is the posterior's own, which goes on from call to call."""
    return posterior._generator_for(seed)


def _with_joint(posterior: Posterior, model: Model, draws: Theta) -> Posterior:
    return assemble(parts_of(posterior).with_joint(model, draws, posterior.ess), type(posterior))


with_joint.register(Posterior, _with_joint)
