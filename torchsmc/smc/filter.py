"""The particle filter."""

import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from functools import partial
from typing import Any, Self

import torch

from torchsmc.core import failures
from torchsmc.core.abilities import abilities_of, running
from torchsmc.core.arguments import positive_number
from torchsmc.core.audience import Reporting
from torchsmc.core.latent import try_conditionals
from torchsmc.core.model import Model, Theta
from torchsmc.core.reading import open_stream
from torchsmc.core.series import SeriesModel
from torchsmc.core.series_reading import open_series, require_same_order
from torchsmc.core.traced import Tracer
from torchsmc.core.vetting import vet
from torchsmc.data.checksum import MODULUS
from torchsmc.data.cursor import Cursor, shared_rows
from torchsmc.data.stream import Stream
from torchsmc.density.rows import Rows
from torchsmc.errors import ArgumentError, DataError
from torchsmc.monitor import open_monitors
from torchsmc.problems import Problem
from torchsmc.rejuvenators import AdaptiveBatchGibbs, MetropolisHastings, Rejuvenator
from torchsmc.results.posterior import Posterior
from torchsmc.results.series import refuse_series
from torchsmc.runtime import heartbeat, rng, storage
from torchsmc.runtime.files import check_writable
from torchsmc.runtime.ranks import TIMEOUT, join
from torchsmc.smc import checkpoint as checkpoints
from torchsmc.smc.diagnosis import problems_of_model, problems_of_run
from torchsmc.smc.discounting import discounted_rows
from torchsmc.smc.engine import Engine, Stages
from torchsmc.smc.loop import filter_loop
from torchsmc.smc.run import FilterRun
from torchsmc.smc.settings import Settings, require_model
from torchsmc.smc.state import State
from torchsmc.smc.tempering import start_from_prior


class ParticleFilter(Reporting):
    """Streams rows through a weighted cloud of parameters (Ridgeway and Madigan, 2003).

    Args:
        model: The filter runs on its device.
        num_particles: The size of the cloud.
        rejuvenator: The move after resampling. The default is `MetropolisHastings()`, or
            `AdaptiveBatchGibbs()` for an infinite mixture.
        ess_threshold: Rejuvenate below this ESS: a share of the particles, or a count if above
            1. Zero never moves, which is plain importance sampling.
        surrogate: Fold rows into a quadratic and correct it by exact weights. It concerns
            only rejuvenators that need nothing but the log density.
        seed: One seed gives one result. The global RNG is never used.
        log_dir: Where to write a TensorBoard run.
        progress: Whether to show a progress bar.
        start_rows: Start from MCMC on this many rows, or from the prior if 0. The default is
            the rejuvenator's.
        resampling: "systematic", "stratified", "residual" or "multinomial".
        shuffle: Visit indexable data in a seeded random order.
        tolerance: Stop once every posterior sd is below this number, or these by name.
        callbacks: Each gets the posterior after every step, and returns True to stop. A step of
            over two seconds also calls them each second, with the last whole step's posterior
            and `info["within_step"]`. True then abandons that step.
        checkpoint: A path that `fit` saves to every `checkpoint_every` seconds, and at its end.
        distributed: Each `torch.distributed` rank passes its own shard of the rows.
        timeout: Seconds to wait for the other ranks.
        full_pass: Always correct the surrogate with all the rows. By default a weighted sample of
            them stands in where its measured error is under 0.02 nats.
        start: Values of some or all parameters, by name, near which the default fit looks first.
            They change its speed, and never the posterior. A module's model has its own weights.
        evidence: Estimate it even where chains draw over 1,000 parameters, which may take far
            longer than the draws. It is otherwise NaN there.

    Example:
        >>> import torch, torchsmc
        >>> generator = torch.Generator().manual_seed(0)
        >>> x = torch.randn(3000, 1, generator=generator)
        >>> y = 2 * x[:, 0] + torch.randn(3000, generator=generator)
        >>> model = torchsmc.models.LinearRegression(1)
        >>> pf = torchsmc.ParticleFilter(model, seed=0, progress=False)
        >>> posterior = pf.fit((x[:2000], y[:2000]))
        >>> round(posterior.mean["beta"].item()), posterior.exact
        (2, True)
        >>> pf.update((x[2000:], y[2000:])).num_rows
        3000
        >>> pf.verify((x, y)).exact
        True
    """

    def __init__(
        self,
        model: Model,
        num_particles: int = 1000,
        *,
        rejuvenator: Rejuvenator | None = None,
        ess_threshold: float = 0.5,
        surrogate: bool = True,
        seed: int | None = None,
        log_dir: storage.PathLike | None = None,
        progress: bool = True,
        start_rows: int | None = None,
        resampling: str = "systematic",
        shuffle: bool = True,
        tolerance: float | Mapping[str, float] | None = None,
        callbacks: Sequence[Callable[[Posterior], bool | None]] = (),
        checkpoint: storage.PathLike | None = None,
        checkpoint_every: float = 60.0,
        distributed: bool = False,
        timeout: float = TIMEOUT,
        full_pass: bool = False,
        start: Mapping[str, object] | None = None,
        evidence: bool = False,
    ) -> None:
        require_model(model)
        vet(model)
        self.model = model
        try_conditionals(model)
        self._settings_for = partial(
            Settings.checked,
            model,
            num_particles=num_particles,
            ess_threshold=ess_threshold,
            surrogate=surrogate,
            start_rows=start_rows,
            resampling=resampling,
            shuffle=shuffle,
            tolerance=tolerance,
            full_pass=full_pass,
            start=start,
            evidence=evidence,
        )
        #: Whether the move is Gibbs by default, which rows may yet show not to suit the model.
        self._is_on_trial = rejuvenator is None and _prefers_gibbs(model)
        if rejuvenator is None:
            rejuvenator = AdaptiveBatchGibbs() if self._is_on_trial else MetropolisHastings()
        self.rejuvenator, self._settings = rejuvenator, self._settings_for(rejuvenator)
        self._log_dir, self._progress, self._callbacks = log_dir, progress, tuple(callbacks)
        self._checkpoint_every = checkpoint_every
        self._ranks = join(distributed, model.device, timeout)
        self._seed = self._ranks.gather(rng.fresh_seed() if seed is None else int(seed))[0]
        # Ranks must meet at the same points, even if only one of them has callbacks or a path.
        self._may_stop = self._ranks.count(bool(callbacks or tolerance)) > 0
        self._checkpoint = self._ranks.gather(checkpoint)[0]
        self._run: FilterRun | None = None
        self._tracer = Tracer(model, self._ranks)

    @property
    def posterior(self) -> Posterior:
        """The posterior after the last whole step, also after an error or Ctrl-C."""
        with running(self.model):
            return (self._run or self._start(self._settings, self._seed)).posterior

    def fit(self, data: object) -> Posterior:
        """Absorb `data`, which is all the rows. Those already absorbed must come first."""
        with self._reading(data, "fit()") as (run, stream):
            self._absorb(run, stream, checkpoint=self._checkpoint)
            is_void = self._doubts_trace(run, always=True) and stream.replayable
        if is_void:
            self._run = None
            return self.fit(data)
        return self._conclude(run)

    def update(self, new_rows: object, discount: float = 1.0) -> Posterior:
        """Absorb more rows without the earlier ones. If it fails, none of them is absorbed.

        A linear regression stays exact. Where rows were folded the result is approximate, and its
        `mcse` includes the error that a stored sample of them measures.

        Args:
            new_rows: In any form that `fit` takes. A few cost little: they only change the weights,
                until those grow uneven.
            discount: First multiplies the earlier rows' log-likelihood, and not the prior. It is
                above 0 and at most 1. After one below 1, `fit`, `verify` and `loo` refuse.
        """
        discount = self._checked_discount(discount)
        with self._reading(new_rows, None) as (run, stream):
            before = run.state
            try:
                self._absorb(run, stream, num_earlier=before.num_rows, discount=discount)
                run.state.record.thin()
            except BaseException:
                run.state = before
                raise
            self._doubts_trace(run, always=False)
        return self._conclude(run)

    def verify(self, data: object) -> Posterior:
        """Make a posterior exact by a full pass. `data` holds the absorbed rows, in any order."""
        if self._run is None or not self._run.state.num_rows:
            raise DataError(
                "there is nothing to verify", kind="nothing-absorbed", remedy="Call fit() first"
            )
        with self._reading(data, "verify()") as (run, stream):
            if not run.state.exact:
                stream.require_replay("verify()")
            with self._ranks.together():
                _require_absorbed_rows(run, stream)
            if run.state.smoothed:
                self._refit(run, stream)
            else:
                _finish(run, stream, verifying=stream.replayable)
        return self._conclude(run)

    def state_dict(self) -> dict[str, Any]:
        """Tensors and plain values on the CPU. With several ranks, all call it together."""
        state = self._run.state if self._run else None
        return checkpoints.pack(state, self.model, self._settings.strategy.name, self._ranks)

    def load_state_dict(self, state: dict[str, Any]) -> None:
        checkpoints.check_model(state, self.model)
        self._settle_move()
        loaded = checkpoints.unpack(state, self.model, self._settings.strategy.name, self._ranks)
        self._run = FilterRun(self._settings, self._ranks, loaded.seed, loaded) if loaded else None
        if self._run:
            self._run.join_series()
        self._tracer.forget()

    def save(self, path: storage.PathLike) -> None:
        """Write a checkpoint atomically. With several ranks, all call it and rank 0 writes."""
        self._ranks.on_first(storage.write, self.state_dict(), path)

    def load(self, path: storage.PathLike) -> Self:
        """Take over a checkpoint's particles and seed, on this filter's device."""
        self.load_state_dict(storage.read(path))
        return self

    def _absorb(
        self,
        run: FilterRun,
        stream: Stream,
        checkpoint: storage.PathLike | None = None,
        num_earlier: int = 0,
        discount: float = 1.0,
    ) -> None:
        """`num_earlier` are the absorbed rows that an update's stream does not hold."""
        if self._settings.strategy.replays:
            stream.require_replay(f"{type(self.rejuvenator).__name__} without the surrogate")
        strategy = run.settings.strategy
        step_rows = strategy.step_rows(run.state, stream) if num_earlier else 0
        with self._ranks.together():
            if run.state.finished:
                _take_new_shares(run, stream)
            stream.open(step_rows // self._ranks.size)
        saved_at, is_stopped = time.monotonic(), False

        def goes_on() -> bool:
            nonlocal saved_at, is_stopped
            with heartbeat.between_steps():
                is_stopped = self._should_stop(run)
                is_due = time.monotonic() - saved_at >= self._checkpoint_every
                if checkpoint is not None and not is_stopped and self._ranks.count(is_due):
                    self.save(checkpoint)
                    saved_at = time.monotonic()
            return not is_stopped and not run.state.held.num_rows  # held rows are the last

        def wants_stop() -> bool:
            # After a stop between steps, the work that makes the result exact is never cut short.
            return not is_stopped and self._should_stop(run, within_step=True)

        total_rows = self._total_rows(stream)

        def plan(engine: Engine, block: Rows) -> Stages:
            if num_earlier and block.span[0] == num_earlier:
                return strategy.begin_update(engine, block, stream, total_rows, discount)
            return strategy.absorb(engine, block, stream, total_rows)

        with suppress(heartbeat.Stop), heartbeat.asking(wants_stop):
            filter_loop(run, plan, stream, goes_on)
            if run.state.num_rows <= num_earlier:
                raise DataError("the data have no rows", kind="no-rows")
            _warn_of_shared_rows(run)
            if not (num_earlier and run.state.held.num_rows):
                _finish(run, stream)

    def _checked_discount(self, discount: object) -> float:
        number = positive_number("discount", discount, most=1)
        if len(set(self._ranks.gather(number))) > 1:
            cause = "the ranks gave different discounts"
            raise ArgumentError(cause, kind="ranks-differ", parameter="discount")
        if number < 1:
            refuse_series(self.model, "a discount", "Let the state follow what changes")
        if number < 1 and not self._settings.strategy.folds:
            raise ArgumentError(
                "a discount needs the earlier rows' likelihood, which only the default fit keeps",
                kind="needs-old-rows",
                parameter="discount",
                remedy="Use MetropolisHastings, with surrogate=True and an ess_threshold above 0",
            )
        return number

    def _doubts_trace(self, run: FilterRun, always: bool) -> bool:
        """Try the fast sums against `log_prob` at the posterior. A doubt ends all tracing."""
        cloud = run.state.result[0]

        def heaviest(count: int) -> Theta:
            places = cloud.log_weights.topk(min(count, len(cloud))).indices
            return run.space.constrain(cloud.positions[places])

        if why := self._tracer.close(heaviest, run.state.num_rows, always):
            cause = f"the posterior may be wrong, since {why}"
            remedy = "Give a new filter's fit() all rows, in a form that it can read again"
            run.state.record.warn(Problem("trace-disagrees", cause, remedy))
        return bool(why)

    def _refit(self, run: FilterRun, stream: Stream) -> None:
        """A smoothed cloud has no known density to reweight from, so run the default fit."""
        old, rows = run.state, stream.rewound()
        exact = self._start(self._settings.for_default_fit(len(old.cloud)), old.seed)
        exact.state.record.ledger = old.record.ledger.copy()
        rows.open()
        plan = partial(exact.settings.strategy.absorb, stream=rows, total_rows=old.num_rows)
        filter_loop(exact, plan, rows)
        _finish(exact, rows, verifying=True)
        filter_loop(run, lambda engine, _: _take_over(engine.state, exact.state))

    def _settle_move(self) -> None:
        if self._is_on_trial and not _prefers_gibbs(self.model):
            self.rejuvenator, self._is_on_trial = MetropolisHastings(), False
            self._settings = self._settings_for(self.rejuvenator)

    def _start(self, settings: Settings, seed: int) -> FilterRun:
        run = FilterRun(settings, self._ranks, seed)
        filter_loop(run, lambda engine, _: start_from_prior(engine))
        return run

    def _should_stop(self, run: FilterRun, within_step: bool = False) -> bool:
        if not self._may_stop:
            return False
        posterior = run.posterior
        if within_step:
            posterior.history = (*posterior.history, run.progress)
            posterior.info["within_step"] = True
        with torch.no_grad():  # a beat may come from inside a gradient
            votes = [bool(callback(posterior)) for callback in self._callbacks]
        is_precise = not within_step and self._settings.is_precise(posterior)
        return self._ranks.count(any(votes) or is_precise) > 0

    def _total_rows(self, stream: Stream) -> int | None:
        unknown = self._ranks.count(stream.total_rows is None)
        return None if unknown else self._ranks.count(stream.total_rows or 0)

    @contextmanager
    def _reading(self, data: object, method: str | None) -> Iterator[tuple[FilterRun, Stream]]:
        """`data` are all the rows for a named `method`, and otherwise only new ones."""
        model, ranks, appending = self.model, self._ranks, method is None
        if method and self._run and self._run.state.forgotten:
            raise discounted_rows(method)
        with running(model), ExitStack() as stack:
            if self._checkpoint is not None:
                ranks.on_first(check_writable, self._checkpoint)
            stack.enter_context(failures.watching(lambda problem: run.state.record.warn(problem)))
            # The rows come first, since they may set the prior that a new run draws from.
            before = self._run.state if self._run and self._run.state.num_rows else None
            if before is None:
                self._tracer.forget()
            stream = self._open(data, before, appending and before is not None)
            if before is None:
                self._settle_move()
            run = self._ready_run(appending and before is not None)
            state = run.state
            total_rows = self._total_rows(stream)
            if ranks.rank == 0:
                described = {**self._settings.describe(), "seed": str(state.seed)}
                run.monitors = open_monitors(
                    stack,
                    self._log_dir,
                    self._progress,
                    described,
                    state.num_rows,
                    total_rows,
                    self._audience.view,
                    appending and before is not None,
                )
            stack.callback(setattr, run, "monitors", ())
            stack.enter_context(heartbeat.showing(run.show_progress, is_alone=ranks.size == 1))
            yield run, stream
            for monitor in run.monitors:
                monitor.on_end(lambda: run.posterior)

    def _open(self, data: object, before: State | None, appending: bool) -> Stream:
        cursor = before.cursor if before else Cursor()
        if isinstance(self.model, SeriesModel):
            example = before.carried.example if before and before.carried else None
            with self._ranks.together():
                stream = open_series(data, self.model, cursor, example, appending)
                kept = before.surrogate.kept if before and stream.replayable else None
                if before and kept and before.surrogate.num_kept == before.num_rows:
                    require_same_order(stream, kept)
            return stream
        return open_stream(
            data,
            self.model,
            cursor,
            before.seed if before else self._seed,
            self._ranks,
            shuffle=self._settings.shuffle,
            appending=appending,
            tracer=self._tracer,
            earlier=before.surrogate.held_rows() if before else (),
            needs_replay=self._settings.strategy.replays,
        )

    def _ready_run(self, appending: bool) -> FilterRun:
        if self._run is None or not self._run.state.num_rows:
            self._run = self._start(self._settings, self._seed)
        self._run.check_model_unchanged(may_wait=appending)
        if self._run.state.cloud.positions.device != self.model.device:
            self.load_state_dict(self.state_dict())
        return self._run

    def _conclude(self, run: FilterRun) -> Posterior:
        if self._checkpoint is not None:
            self.save(self._checkpoint)
        run.join_series()
        posterior = run.posterior
        if not posterior.num_rows:  # a callback has ended the first step
            return posterior
        state, by_gibbs = run.state, self.rejuvenator.needs == "rows"
        if run.diagnosis is None or not state.held.num_rows:  # weights alone change it little
            with running(self.model):
                run.diagnosis = problems_of_model(state, posterior, run.space, by_gibbs)
        for problem in [*problems_of_run(state, run.space, by_gibbs), *run.diagnosis]:
            self._audience.report(problem)
        return posterior


def _prefers_gibbs(model: Model) -> bool:
    abilities = abilities_of(model)
    return abilities.prefers_gibbs and not abilities.outdated_density


def _take_new_shares(run: FilterRun, stream: Stream) -> bool:
    """Whether the ranks have just the absorbed rows between them. Each then owns those it has."""
    ranks, before = run.ranks, run.state.cursor
    may_move = before.taken == before.size and stream.replayable and not run.state.carried
    if ranks.size == 1 or not all(ranks.gather(may_move)):
        return False
    now = stream.as_if_absorbed()
    gains = ranks.gather((now.size - before.size, now.checksum - before.checksum))
    rows, checksum = map(sum, zip(*gains, strict=True))
    if rows or checksum % MODULUS:
        return False
    run.state.cursor = stream.cursor = now
    return True


def _require_absorbed_rows(run: FilterRun, stream: Stream) -> None:
    if not _take_new_shares(run, stream):
        stream.confirm()
    if (extra := (stream.total_rows or 0) - run.state.cursor.size) > 0:
        cause = f"the data hold {extra:,} rows that are not yet absorbed"
        raise DataError(cause, kind="rows-not-absorbed", remedy="Call fit()")


def _warn_of_shared_rows(run: FilterRun) -> None:
    cursor = run.state.cursor
    for problem in shared_rows(run.ranks.gather((cursor.taken, cursor.checksum))):
        run.state.record.warn(problem)


def _finish(run: FilterRun, stream: Stream, verifying: bool = False) -> None:
    if not run.settings.strategy.is_finished(run.state, verifying):
        filter_loop(run, lambda engine, _: run.settings.strategy.finish(engine, stream, verifying))


def _take_over(state: State, exact: State) -> Stages:
    cloud, state.log_evidence = exact.result
    state.cloud, state.reference = replace(cloud, log_density=None), exact.reference
    state.record.ledger, state.record.warnings = exact.record.ledger, exact.record.warnings
    state.smoothed = False
    return iter(())
