"""The particle filter."""

import time
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any, Self

from torchsmc import checkpoint as checkpoints
from torchsmc import rng, storage
from torchsmc.data.preview import preview
from torchsmc.data.sources import open_source
from torchsmc.data.stream import Stream
from torchsmc.devices import evaluating, sampling_mode
from torchsmc.doubts import find_doubts
from torchsmc.errors import DataError, InferenceWarning
from torchsmc.model import Model
from torchsmc.monitor import open_monitors
from torchsmc.posterior import Posterior
from torchsmc.ranks import DistributedRanks, Ranks
from torchsmc.rejuvenators import AdaptiveBatchGibbs, MetropolisHastings, Rejuvenator
from torchsmc.settings import Settings
from torchsmc.stepper import Stepper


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
        self._stepper: Stepper | None = None

    @property
    def posterior(self) -> Posterior:
        """The posterior after the last whole step, also after an error or Ctrl-C."""
        with sampling_mode(self.model.device):
            return (self._stepper or Stepper(self._settings, self._ranks, self._seed)).posterior

    def fit(self, data: Any) -> Posterior:
        """Absorb `data`, which is all the rows. Those already absorbed must come first."""
        with self._reading(data) as (stepper, stream):
            self._absorb(stepper, stream, saves=self._checkpoint is not None)
        return self._conclude(stepper)

    def update(self, new_rows: Any) -> Posterior:
        """Absorb more rows without the earlier ones. If it fails, none of them is absorbed."""
        with self._reading(new_rows, appending=True) as (stepper, stream):
            before = stepper.state
            try:
                self._absorb(stepper, stream, must_exceed=before.num_rows)
            except BaseException:
                stepper.state = before
                raise
        return self._conclude(stepper)

    def verify(self, data: Any) -> Posterior:
        """Make an approximate posterior exact. `data` holds all the rows absorbed so far."""
        if self._stepper is None or not self._stepper.state.num_rows:
            raise DataError("there is nothing to verify: call fit() first")
        with self._reading(data) as (stepper, stream):
            if not stepper.state.exact:
                stream.require_replay("verify()")
            stream.confirm()
            if (stream.total_rows or 0) > stepper.state.cursor.size:
                raise DataError("the data hold rows that are not yet absorbed: call fit()")
            if stepper.state.smoothed:
                stepper.refit(stream)
            else:
                stepper.finish(stream)
        return self._conclude(stepper)

    def state_dict(self) -> dict[str, Any]:
        """Tensors and plain values on the CPU. With several ranks, all call it together."""
        state = self._stepper.state if self._stepper else None
        return checkpoints.pack(state, self.model, self._settings.name, self._ranks)

    def load_state_dict(self, state: dict[str, Any]) -> None:
        loaded = checkpoints.unpack(state, self.model, self._settings.name, self._ranks)
        self._stepper = (
            Stepper(self._settings, self._ranks, loaded.seed, loaded) if loaded else None
        )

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

    def _absorb(
        self, stepper: Stepper, stream: Stream, saves: bool = False, must_exceed: int = 0
    ) -> None:
        if self._settings.replays:
            stream.require_replay(f"{type(self.rejuvenator).__name__} without the surrogate")
        stream.open()
        total_rows, saved_at = self._total_rows(stream), time.monotonic()
        while stepper.absorb_next(stream, total_rows) and not self._should_stop(stepper):
            if saves and self._ranks.count(time.monotonic() - saved_at >= self._checkpoint_every):
                self.save(self._checkpoint)
                saved_at = time.monotonic()
        if stepper.state.num_rows <= must_exceed:
            raise DataError("the data have no rows")
        stepper.finish(stream)

    def _should_stop(self, stepper: Stepper) -> bool:
        if not self._may_stop:
            return False
        posterior = stepper.posterior
        votes = [bool(callback(posterior)) for callback in self._callbacks]
        return self._ranks.count(any(votes) or self._settings.is_precise(posterior)) > 0

    def _total_rows(self, stream: Stream) -> int | None:
        unknown = self._ranks.count(stream.total_rows is None)
        return None if unknown else self._ranks.count(stream.total_rows or 0)

    @contextmanager
    def _reading(self, data: Any, appending: bool = False) -> Iterator[tuple[Stepper, Stream]]:
        model, ranks = self.model, self._ranks
        with sampling_mode(model.device), evaluating(model), ExitStack() as stack:
            if self._checkpoint is not None and ranks.rank == 0:
                storage.check_writable(self._checkpoint)
            source = open_source(data, model, ranks.size)
            if model._wants_preview:
                source = preview(source, model, ranks)
            stepper = self._ready_stepper()
            state, shuffle = stepper.state, self._settings.shuffle
            appending = appending and state.num_rows > 0
            stream = Stream(
                source, model, state.cursor, state.seed, shuffle=shuffle, appending=appending
            )
            total_rows = self._total_rows(stream)
            if ranks.rank == 0:
                described = {**self._settings.describe(), "seed": str(state.seed)}
                stepper.monitors = open_monitors(
                    stack, self._log_dir, self._progress, described, state.num_rows, total_rows
                )
            stack.callback(setattr, stepper, "monitors", ())
            yield stepper, stream
            for monitor in stepper.monitors:
                monitor.on_end(stepper.posterior)

    def _ready_stepper(self) -> Stepper:
        if self._stepper is None or not self._stepper.state.num_rows:
            self._stepper = Stepper(self._settings, self._ranks, self._seed)
        self._stepper.check_model_unchanged()
        if self._stepper.state.cloud.positions.device != self.model.device:
            self.load_state_dict(self.state_dict())
        return self._stepper

    def _conclude(self, stepper: Stepper) -> Posterior:
        if self._checkpoint is not None:
            self.save(self._checkpoint)
        posterior = stepper.posterior
        with sampling_mode(self.model.device):
            doubts = find_doubts(stepper.state, posterior, stepper.space)
        for doubt in doubts:
            warnings.warn(doubt, InferenceWarning, stacklevel=3)
        return posterior
