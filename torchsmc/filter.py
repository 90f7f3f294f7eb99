"""The particle filter."""

import hashlib
import time
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Any, Self

import torch

from torchsmc import checkpoint as checkpoints
from torchsmc import rng, storage, tempering
from torchsmc.data.batch import count_rows, map_batch, take
from torchsmc.data.checks import check_supports
from torchsmc.data.preview import preview
from torchsmc.data.sources import open_source
from torchsmc.data.stream import Stream
from torchsmc.devices import evaluating, sampling_mode
from torchsmc.doubts import find_doubts
from torchsmc.engine import Engine, even_cloud
from torchsmc.errors import DataError, InferenceWarning
from torchsmc.fingerprint import changed_values, fingerprint
from torchsmc.history import Step
from torchsmc.likelihood import Context, Rows
from torchsmc.methods import Folding, Textbook
from torchsmc.model import Model
from torchsmc.model_checks import FLOAT32_DOUBT, check_independence, is_too_coarse
from torchsmc.monitor import Monitor, open_monitors
from torchsmc.posterior import Posterior
from torchsmc.ranks import DistributedRanks, Ranks
from torchsmc.rejuvenators import AdaptiveBatchGibbs, MetropolisHastings, Rejuvenator
from torchsmc.settings import Settings
from torchsmc.space import Space
from torchsmc.state import State


class ParticleFilter:
    """Streams rows through a weighted cloud of parameters (Ridgeway and Madigan, 2003).

    Args:
        model: The filter runs on its device.
        num_particles: The size of the cloud.
        rejuvenator: The move after resampling. The default is `MetropolisHastings()`, or
            `AdaptiveBatchGibbs()` for an infinite mixture.
        ess_threshold: Rejuvenate below this ESS: a share of the particles, or a count if above
            1. Zero never moves, which is plain importance sampling.
        surrogate: Fold rows into a quadratic and correct it with one exact pass. It concerns
            only rejuvenators that need nothing but the log density.
        seed: One seed gives one result. The global RNG is never used.
        log_dir: Where to write a TensorBoard run.
        progress: Whether to show a progress bar.
        start_rows: Start from MCMC on this many rows, or from the prior if 0. The default is
            the rejuvenator's.
        resampling: "systematic", "stratified", "residual" or "multinomial".
        shuffle: Visit indexable data in a seeded random order.
        tolerance: Stop once every posterior sd is below this number, or these by name.
        callbacks: Each gets the posterior after every step, and returns True to stop.
        checkpoint: A path that `fit` saves to every `checkpoint_every` seconds, and at its end.
        distributed: Each `torch.distributed` rank passes its own shard of the rows.
        timeout: Seconds to wait for the other ranks.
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
        timeout: float = 300.0,
    ) -> None:
        self.model = model
        if rejuvenator is None:
            prefers_gibbs = isinstance(model, Model) and model._prefers_gibbs
            rejuvenator = AdaptiveBatchGibbs() if prefers_gibbs else MetropolisHastings()
        self.rejuvenator = rejuvenator
        self._settings = Settings.checked(
            model,
            self.rejuvenator,
            num_particles=num_particles,
            ess_threshold=ess_threshold,
            surrogate=surrogate,
            start_rows=start_rows,
            resampling=resampling,
            shuffle=shuffle,
            tolerance=tolerance,
        )
        self._log_dir, self._progress, self._callbacks = log_dir, progress, tuple(callbacks)
        self._checkpoint_every = checkpoint_every
        self._ranks = DistributedRanks(model.device, timeout) if distributed else Ranks()
        self._seed = self._ranks.gather(rng.fresh_seed() if seed is None else int(seed))[0]
        # Ranks must meet at the same points, even if only one of them has callbacks or a path.
        self._may_stop = self._ranks.count(bool(callbacks or tolerance)) > 0
        self._checkpoint = self._ranks.gather(checkpoint)[0]
        self._space = Space(model)
        self._state: State | None = None
        self._fingerprint: dict[str, Any] = {}
        self._rows_checked = 0
        self._monitors: Sequence[Monitor] = ()

    @property
    def posterior(self) -> Posterior:
        """The posterior after the last whole step, also after an error or Ctrl-C."""
        if self._state is None:
            with sampling_mode(self.model.device):
                self._start()
        state = self._current
        cloud, log_evidence = state.result
        return Posterior(
            self.model,
            self._space.constrain(cloud.positions.clone()),
            cloud.log_weights.clone(),
            log_evidence,
            state.exact,
            state.num_rows,
            state.ledger,
            state.history,
            info=dict(cloud.tuning),
            _inflation=cloud.inflation,
        )

    def fit(self, data: Any) -> Posterior:
        """Absorb `data`, which is all the rows. Those already absorbed must come first."""
        with self._reading(data) as stream:
            self._run(stream, self._settings.method, periodic_saves=True)
        return self._conclude()

    def update(self, new_rows: Any) -> Posterior:
        """Absorb more rows without the earlier ones. If it fails, none of them is absorbed."""
        with self._undone_on_error(), self._reading(new_rows, appending=True) as stream:
            self._run(stream, self._settings.method)
        return self._conclude()

    def verify(self, data: Any) -> Posterior:
        """Make an approximate posterior exact. `data` holds all the rows absorbed so far."""
        if self._state is None or not self._state.num_rows:
            raise DataError("there is nothing to verify: call fit() first")
        with self._undone_on_error(), self._reading(data) as stream:
            if not self._current.exact:
                stream.require_replay("verify()")
            stream.confirm()
            if (stream.total_rows or 0) > self._current.cursor.size:
                raise DataError("the data hold rows that are not yet absorbed: call fit()")
            if self._current.smoothed:
                self._refit(stream)
            else:
                self._finish(stream, self._settings.method)
        return self._conclude()

    def state_dict(self) -> dict[str, Any]:
        """Tensors and plain values on the CPU. With several ranks, all call it together."""
        return checkpoints.pack(self._state, self.model, self._settings.name, self._ranks)

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._state = checkpoints.unpack(state, self.model, self._settings.name, self._ranks)
        self._space = Space(self.model)
        self._fingerprint = fingerprint(self.model, self._state and self._state.witness)

    def save(self, path: storage.PathLike) -> None:
        """Write a checkpoint atomically. With several ranks, all call it and rank 0 writes."""
        state = self.state_dict()
        if self._ranks.rank == 0:
            storage.write(state, path)
        self._ranks.count(0)  # no rank goes on before the file is there

    def load(self, path: storage.PathLike) -> Self:
        """Take over a checkpoint's particles and seed, on this filter's device."""
        self.load_state_dict(storage.read(path))
        return self

    def _run(
        self, stream: Stream, method: Textbook | Folding, periodic_saves: bool = False
    ) -> None:
        if self._settings.replays:
            stream.require_replay(f"{type(self.rejuvenator).__name__} without the surrogate")
        stream.open()
        total_rows, saved_at = self._total_rows(stream), time.monotonic()
        rows_before = self._current.num_rows
        while self._absorb_next(stream, method, total_rows) and not self._should_stop():
            due = time.monotonic() - saved_at >= self._checkpoint_every
            if periodic_saves and self._checkpoint is not None and self._ranks.count(due):
                self.save(self._checkpoint)
                saved_at = time.monotonic()
        if self._current.num_rows == (0 if periodic_saves else rows_before):
            raise DataError("the data have no rows")
        self._finish(stream, method)

    def _absorb_next(self, stream: Stream, method: Textbook | Folding, total: int | None) -> bool:
        engine = self._draft()
        state = engine.state
        wanted = -(-method.step_rows(state) // self._ranks.size)
        batches = stream.take(wanted)
        if not (block := Rows.holding(engine.context, batches, state.num_rows)).num_rows:
            return False
        if batches and self._rows_checked < min(count_rows(batches[0]), 2):
            check_independence(self._space, batches[0])
            self._rows_checked = count_rows(batches[0])
        if state.witness is None and batches:
            state.witness = map_batch(torch.clone, take(batches[0], slice(1)))
            self._fingerprint = fingerprint(self.model, state.witness)
        method.absorb(engine, stream, block, total)
        if isinstance(method, Folding) or engine.state.rejuvenations > self._current.rejuvenations:
            check_supports(self._space, state.cloud, batches)
            if is_too_coarse(self._space, state.cloud, batches):
                state.doubt(FLOAT32_DOUBT)
        state.num_rows, state.cursor = block.span[1], stream.cursor
        state.corrected, state.finished = None, False
        self._commit(engine)
        return True

    def _finish(self, stream: Stream, method: Textbook | Folding) -> None:
        state = self._current
        if isinstance(method, Folding) and not (state.finished and state.exact):
            engine = self._draft()
            method.finish(engine, stream)
            engine.state.finished = True
            self._commit(engine)

    def _refit(self, stream: Stream) -> None:
        """A smoothed cloud has no known density to reweight from, so run the default fit."""
        old = self._current
        exact = ParticleFilter(self.model, len(old.cloud), seed=old.seed, progress=False)
        exact._ranks = self._ranks
        exact._start()
        exact._current.ledger = old.ledger.copy()
        exact._run(stream.rewound(), exact._settings.method)
        new, engine = exact._current, self._draft()
        state = engine.state
        (state.cloud, state.log_evidence), state.smoothed = new.result, False
        state.cloud = replace(state.cloud, log_density=None)
        state.ledger, state.doubts, state.reference = new.ledger, new.doubts, new.reference
        self._commit(engine)

    def _start(self) -> None:
        count, device = self._settings.num_particles, self.model.device
        blank = torch.zeros(count, self._space.dimension, dtype=torch.float64, device=device)
        kept = () if isinstance(self._settings.method, Folding) else None
        engine = self._draft(
            State(self._seed, even_cloud(blank), kept=kept, early_rows=kept), "prior"
        )
        tempering.start_from_prior(engine)
        self._state = engine.state

    @property
    def _current(self) -> State:
        assert self._state is not None
        return self._state

    def _draft(self, state: State | None = None, purpose: str = "step") -> Engine:
        state = (state or self._current).copy()
        # Each step has its own seed, so a checkpoint needs no device's generator state.
        key = f"{state.seed} {purpose} {len(state.history)}".encode()
        seed = int.from_bytes(hashlib.blake2b(key, digest_size=7).digest())
        return Engine(
            state,
            Context(self._space, state.ledger, self._ranks),
            self.rejuvenator,
            self._settings.resample,
            self._settings.ess_threshold,
            rng.make_generator(seed, self.model.device),
        )

    def _commit(self, engine: Engine) -> None:
        state, ledger = engine.state, engine.state.ledger
        cloud, log_evidence = state.result
        self._ranks.check_same(cloud.positions)
        ess = cloud.ess if state.corrected else min(engine.lowest_ess, cloud.ess)
        counts = (state.rejuvenations, engine.acceptance, ledger.accesses, ledger.evaluations)
        state.history = (*state.history, Step(state.num_rows, ess, *counts, log_evidence))
        self._state = state
        for monitor in self._monitors:
            monitor.on_step(state.history[-1], lambda: self.posterior)

    def _check_unchanged(self) -> None:
        if self._state is not None and self._state.num_rows:
            now = fingerprint(self.model, self._state.witness)
            if aspect := changed_values(self._fingerprint, now):
                raise ValueError(f"the model's {aspect} changed since the fit: build a new filter")

    def _should_stop(self) -> bool:
        if not self._may_stop:
            return False
        posterior = self.posterior
        votes = [bool(callback(posterior)) for callback in self._callbacks]
        return self._ranks.count(any(votes) or self._settings.is_precise(posterior)) > 0

    def _total_rows(self, stream: Stream) -> int | None:
        unknown = self._ranks.count(stream.total_rows is None)
        return None if unknown else self._ranks.count(stream.total_rows or 0)

    @contextmanager
    def _reading(self, data: Any, appending: bool = False) -> Iterator[Stream]:
        with ExitStack() as stack:
            stack.enter_context(sampling_mode(self.model.device))
            stack.enter_context(evaluating(self.model))
            self._check_unchanged()
            if self._checkpoint is not None and self._ranks.rank == 0:
                storage.check_writable(self._checkpoint)
            source = open_source(data, self.model, sharded=self._ranks.size > 1)
            if self.model._wants_preview:
                source, self._state = preview(source, self.model, self._ranks), None
            self._space = Space(self.model)
            if self._state is None:
                self._start()
            elif self._state.cloud.positions.device != self.model.device:
                self.load_state_dict(self.state_dict())
            state, settings = self._current, self._settings
            stream = Stream(
                source,
                self.model,
                state.cursor,
                state.seed,
                shuffle=settings.shuffle,
                appending=appending and state.num_rows > 0,
            )
            total_rows = self._total_rows(stream)
            if self._ranks.rank == 0:
                described = {**settings.describe(), "seed": str(state.seed)}
                self._monitors = open_monitors(
                    stack, self._log_dir, self._progress, described, state.num_rows, total_rows
                )
            try:
                yield stream
                for monitor in self._monitors:
                    monitor.on_end(self.posterior)
            finally:
                self._monitors = ()

    @contextmanager
    def _undone_on_error(self) -> Iterator[None]:
        before = self._state
        try:
            yield
        except BaseException:
            self._state = before
            raise

    def _conclude(self) -> Posterior:
        if self._checkpoint is not None:
            self.save(self._checkpoint)
        posterior = self.posterior
        with sampling_mode(self.model.device):
            doubts = find_doubts(self._current, posterior, self._space)
        for doubt in doubts:
            warnings.warn(doubt, InferenceWarning, stacklevel=3)
        return posterior
