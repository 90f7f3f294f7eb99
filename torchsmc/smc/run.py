"""A filter's current state, and the drafts that replace it one whole step at a time."""

import hashlib
import time
from collections.abc import Sequence
from typing import Any

import torch

from torchsmc.core.abilities import abilities_of
from torchsmc.core.fingerprint import changed_values, fingerprint
from torchsmc.core.labels import found_axes
from torchsmc.core.series import Carried, SeriesModel, is_noisy
from torchsmc.core.series_reading import try_out_methods
from torchsmc.core.space import Space
from torchsmc.core.traced import withdraw_together
from torchsmc.data.batch import Batch, count_rows, map_batch, take
from torchsmc.data.stream import Stream
from torchsmc.density.checks import FLOAT32_ROUNDING, check_independence, is_too_coarse
from torchsmc.density.cloud import Cloud
from torchsmc.density.rows import Context, Rows
from torchsmc.errors import ArgumentError
from torchsmc.monitor import Monitor
from torchsmc.problems import Problem
from torchsmc.results.history import Step
from torchsmc.results.parts import Parts
from torchsmc.results.posterior import Posterior, assemble
from torchsmc.runtime import heartbeat, rng
from torchsmc.runtime.ranks import Ranks
from torchsmc.smc import method
from torchsmc.smc.engine import Engine
from torchsmc.smc.hierarchy import space_for
from torchsmc.smc.settings import Settings
from torchsmc.smc.state import Correction, State

# Seconds after which a fit says why it is slow. A judgement.
_SLOW = 5.0


class FilterRun:
    def __init__(self, settings: Settings, ranks: Ranks, seed: int, state: State | None = None):
        """Go on from `state`. Without one, the first step must draw from the prior."""
        self.settings, self.ranks = settings, ranks
        self.space = space_for(settings.model, state.hierarchy if state else None)
        self.monitors: Sequence[Monitor] = ()
        #: What the latest trials of the model and its priors have found.
        self.diagnosis: list[Problem] | None = None
        self._owes_check = False
        self._draft: State | None = None
        #: This rank's series when those of all ranks were last joined, and those.
        self._joined: tuple[Carried, Carried] | None = None
        self._made_at = time.monotonic()
        self._told: set[str] = set()
        self._has_started, self._rows_checked = state is not None, 0
        shape = settings.num_particles, self.space.dimension
        blank = Cloud.even(torch.zeros(shape, dtype=torch.float64, device=settings.model.device))
        self.state = state or settings.strategy.first_state(seed, blank)
        self._note_model(self.state.example_row)

    @property
    def posterior(self) -> Posterior:
        state, (cloud, log_evidence) = self.state, self.state.result
        corrected = state.corrected or Correction(*state.result)
        info: dict[str, Any] = {**cloud.tuning, "method": method.describe(state, self.settings)}
        if state.carried:
            info |= state.carried.tuning
        elif self.settings.strategy.folds:
            info |= {"sample_rows": corrected.sample_rows, "sample_error": corrected.sample_error}
        if corrected.sample_rows and not corrected.exact:
            info["evidence_error"] = corrected.evidence_error
        if state.forgotten:
            info["effective_rows"] = state.effective_rows
        parts = Parts(
            self.space.model,
            self.space.constrain(cloud.positions.clone()),
            cloud.log_weights.clone(),
            log_evidence,
            state.exact,
            state.num_rows,
            state.record.ledger,
            state.record.history,
            info=info,
            inflation=cloud.inflation,
            relabellings=found_axes(state.reference),
            # Each rank knows only its own rows.
            checksum=f"{state.cursor.checksum:x}" if self.ranks.size == 1 else None,
            carried=self._all_series,
        )
        return assemble(parts)

    def join_series(self) -> None:
        """Give the posterior the states of all ranks' series. All call it together."""
        if (own := self.state.carried) and self.ranks.size > 1:
            parts = self.ranks.gather(own._replace(origin=None).saved())
            loaded = (Carried.from_saved(each, self.space.model.device) for each in parts)
            self._joined = own, Carried.joined([each for each in loaded if each])

    @property
    def _all_series(self) -> Carried | None:
        """Without states, if other ranks have some that are not here yet."""
        if not (own := self.state.carried) or self.ranks.size == 1:
            return own
        is_fresh = self._joined is not None and self._joined[0] is own
        return self._joined[1] if self._joined and is_fresh else own._replace(table=None)

    @property
    def progress(self) -> Step:
        """How far the step under way has come. Its rows do not count until it is whole."""
        state = self._draft or self.state
        record, ledger = state.record, state.record.ledger
        counts = (record.rejuvenations, None, ledger.accesses, ledger.evaluations)
        return Step(self.state.num_rows, state.cloud.ess, *counts, self.state.result[1])

    def show_progress(self) -> None:
        for monitor in self.monitors:
            monitor.on_beat(self.progress, heartbeat.gauges(), self._seconds)
        self._say_why_slow(self._draft or self.state)

    def draft(self) -> Engine:
        state, settings = self.state.copy(), self.settings
        self._draft = state
        # Each step has its own seed, so a checkpoint needs no device's generator state.
        key = f"{state.seed} {'step' if self._has_started else 'prior'} {state.record.num_steps}"
        seed = int.from_bytes(hashlib.blake2b(key.encode(), digest_size=7).digest())
        return Engine(
            state,
            Context(self.space, state.record.ledger, self.ranks),
            settings.rejuvenator,
            settings.resample,
            settings.ess_threshold,
            rng.make_generator(seed, self.space.model.device),
            settings.strategy.folds,
            None if settings.start is None else settings.start.to(self.space.model.device),
            settings.wants_evidence,
        )

    def take_rows(self, engine: Engine, stream: Stream | None) -> Rows:
        state, batches = engine.state, []
        if stream:
            batches = stream.take(
                -(-self.settings.strategy.step_rows(state, stream) // self.ranks.size)
            )
            withdraw_together(self.space.model, self.ranks)
        if batches:
            self._meet_rows(state, batches[0])
            method.explain_trace(state.record, self.space.model)
        return Rows.holding(engine.context, batches, state.num_rows)

    def commit(self, engine: Engine, rows: Rows, stream: Stream | None) -> None:
        state, record = engine.state, engine.state.record
        # Draws from the prior are no step of the history, and nor are rows that were put back.
        if not self._has_started or engine.has_put_back:
            self.state, self._has_started = state, True
            return
        if self._owes_check and not state.held.num_rows:
            self.check_model_unchanged()
        space = self.space
        if state.hierarchy is not self.state.hierarchy:
            space = space_for(space.model, state.hierarchy)
        if stream:
            self._check_rows_at_cloud(space, state, rows.held)
            state.num_rows, state.cursor = rows.span[1], stream.cursor
            if not state.held.num_rows:
                state.corrected, state.finished = None, False
        (cloud, log_evidence), ledger = state.result, record.ledger
        self.ranks.check_same(cloud.positions)
        ess = cloud.ess if state.corrected else min(engine.lowest_ess, cloud.ess)
        acceptance = engine.last_move.acceptance if engine.last_move else None
        counts = (record.rejuvenations, acceptance, ledger.accesses, ledger.evaluations)
        record.history = (*record.history, Step(state.num_rows, ess, *counts, log_evidence))
        self.state, self.space = state, space
        for monitor in self.monitors:
            monitor.on_step(record.history[-1], lambda: self.posterior)
        self._say_why_slow(state)

    def check_model_unchanged(self, may_wait: bool = False) -> None:
        """The check costs as much as a small update. So if it `may_wait`, that of a built-in model,
        which only a write into its priors' tensors could change, is left to the next full step.
        """
        self._owes_check = may_wait and abilities_of(self.space.model).is_built_in
        if self._owes_check:
            return
        now = fingerprint(self.space.model, self._witness)
        if aspect := changed_values(self._fingerprint, now):
            raise ArgumentError(
                f"the model's {aspect} changed since the fit",
                kind="model-changed",
                parameter="model",
                remedy="Build a new filter",
            )

    @property
    def _seconds(self) -> int:
        return round(time.monotonic() - self._made_at)

    def _say_why_slow(self, state: State) -> None:
        if not self.monitors or heartbeat.elapsed() < _SLOW:
            return
        for clause in method.clauses(state, self.settings).values():
            words = "".join(filter(str.isalpha, clause.text))  # its counts grow as the fit goes
            if clause.is_slow and words not in self._told:
                self._told.add(words)
                for monitor in self.monitors:
                    monitor.on_slow(f"This fit is slow: it {clause.text}.", self._seconds)

    def _note_model(self, witness: Batch) -> None:
        """A rank may meet its first row in a step that is not yet whole, so the row is kept too."""
        self._witness, self._fingerprint = witness, fingerprint(self.space.model, witness)

    def _meet_rows(self, state: State, batch: Batch) -> None:
        if is_noisy(self.space.model):  # no value of its likelihood would recognise it
            return
        is_series = isinstance(self.space.model, SeriesModel)
        if not is_series and self._rows_checked < min(count_rows(batch), 2):
            check_independence(self.space, batch)
            self._rows_checked = count_rows(batch)
        if state.example_row is None:
            if is_series:
                try_out_methods(self.space, batch)
            state.example_row = map_batch(torch.clone, take(batch, slice(1 + is_series)))
            self._note_model(state.example_row)

    def _check_rows_at_cloud(self, space: Space, state: State, batches: Sequence[Batch]) -> None:
        has_moved = state.record.rejuvenations > self.state.record.rejuvenations
        # A fold shifts the cloud too.
        has_moved |= self.settings.strategy.folds and not state.held.num_rows
        if has_moved and is_too_coarse(space, state.cloud, batches):
            state.record.warn(FLOAT32_ROUNDING)
