"""Taking a filter from one whole state to the next."""

import hashlib
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch

from torchsmc import rng, tempering
from torchsmc.data.batch import Batch, count_rows, map_batch, take
from torchsmc.data.checks import check_supports
from torchsmc.data.stream import Stream
from torchsmc.engine import Engine, even_cloud
from torchsmc.fingerprint import changed_values, fingerprint
from torchsmc.history import Step
from torchsmc.likelihood import Context, Rows
from torchsmc.methods import Folding
from torchsmc.model_checks import FLOAT32_DOUBT, check_independence, is_too_coarse
from torchsmc.monitor import Monitor
from torchsmc.posterior import Posterior
from torchsmc.ranks import Ranks
from torchsmc.settings import Settings
from torchsmc.space import Space
from torchsmc.state import State


class Stepper:
    """Each step works on a draft, which becomes `state` only once it is whole."""

    def __init__(self, settings: Settings, ranks: Ranks, seed: int, state: State | None = None):
        """Go on from `state`, or else start from the prior."""
        self.settings, self.ranks, self.space = settings, ranks, Space(settings.model)
        self.monitors: Sequence[Monitor] = ()
        self.state = self._prior_state(seed) if state is None else state
        self._fingerprint: dict[str, Any] = fingerprint(settings.model, self.state.witness)
        self._rows_checked = 0

    @property
    def posterior(self) -> Posterior:
        state, (cloud, log_evidence) = self.state, self.state.result
        return Posterior(
            self.space.model,
            self.space.constrain(cloud.positions.clone()),
            cloud.log_weights.clone(),
            log_evidence,
            state.exact,
            state.num_rows,
            state.ledger,
            state.history,
            info=dict(cloud.tuning),
            _inflation=cloud.inflation,
        )

    def absorb_next(self, stream: Stream, total_rows: int | None) -> bool:
        """Reweight by the next rows, and resample and move if the ESS falls. False at the end."""
        method, engine = self.settings.method, self._draft(self.state)
        state = engine.state
        batches = stream.take(-(-method.step_rows(state) // self.ranks.size))
        if not (block := Rows.holding(engine.context, batches, state.num_rows)).num_rows:
            return False
        if batches:
            self._meet_rows(state, batches[0])
        method.absorb(engine, stream, block, total_rows)
        if isinstance(method, Folding) or state.rejuvenations > self.state.rejuvenations:
            check_supports(self.space, state.cloud, batches)
            if is_too_coarse(self.space, state.cloud, batches):
                state.doubt(FLOAT32_DOUBT)
        state.num_rows, state.cursor = block.span[1], stream.cursor
        state.corrected, state.finished = None, False
        self._commit(engine)
        return True

    def finish(self, stream: Stream) -> None:
        """The default fit's last move and exact pass. The textbook filter ends as it is."""
        method = self.settings.method
        if isinstance(method, Folding) and not (self.state.finished and self.state.exact):
            engine = self._draft(self.state)
            method.finish(engine, stream)
            engine.state.finished = True
            self._commit(engine)

    def refit(self, stream: Stream) -> None:
        """A smoothed cloud has no known density to reweight from, so run the default fit."""
        old, rows = self.state, stream.rewound()
        exact = Stepper(self.settings.for_default_fit(len(old.cloud)), self.ranks, old.seed)
        exact.state.ledger = old.ledger.copy()
        rows.open()
        while exact.absorb_next(rows, old.num_rows):
            pass
        exact.finish(rows)
        new, engine = exact.state, self._draft(old)
        state, (cloud, log_evidence) = engine.state, new.result
        state.cloud, state.log_evidence = replace(cloud, log_density=None), log_evidence
        state.ledger, state.doubts, state.reference = new.ledger, new.doubts, new.reference
        state.smoothed = False
        self._commit(engine)

    def check_model_unchanged(self) -> None:
        now = fingerprint(self.space.model, self.state.witness)
        if aspect := changed_values(self._fingerprint, now):
            raise ValueError(f"the model's {aspect} changed since the fit: build a new filter")

    def _meet_rows(self, state: State, batch: Batch) -> None:
        if self._rows_checked < min(count_rows(batch), 2):
            check_independence(self.space, batch)
            self._rows_checked = count_rows(batch)
        if state.witness is None:
            state.witness = map_batch(torch.clone, take(batch, slice(1)))
            self._fingerprint = fingerprint(self.space.model, state.witness)

    def _prior_state(self, seed: int) -> State:
        shape = self.settings.num_particles, self.space.dimension
        blank = torch.zeros(shape, dtype=torch.float64, device=self.space.model.device)
        held = () if isinstance(self.settings.method, Folding) else None
        engine = self._draft(State(seed, even_cloud(blank), kept=held, early_rows=held), "prior")
        tempering.start_from_prior(engine)
        return engine.state

    def _draft(self, state: State, purpose: str = "step") -> Engine:
        state = state.copy()
        # Each step has its own seed, so a checkpoint needs no device's generator state.
        key = f"{state.seed} {purpose} {len(state.history)}".encode()
        seed = int.from_bytes(hashlib.blake2b(key, digest_size=7).digest())
        return Engine(
            state,
            Context(self.space, state.ledger, self.ranks),
            self.settings.rejuvenator,
            self.settings.resample,
            self.settings.ess_threshold,
            rng.make_generator(seed, self.space.model.device),
        )

    def _commit(self, engine: Engine) -> None:
        state, ledger = engine.state, engine.state.ledger
        cloud, log_evidence = state.result
        self.ranks.check_same(cloud.positions)
        ess = cloud.ess if state.corrected else min(engine.lowest_ess, cloud.ess)
        counts = (state.rejuvenations, engine.acceptance, ledger.accesses, ledger.evaluations)
        state.history = (*state.history, Step(state.num_rows, ess, *counts, log_evidence))
        self.state = state
        for monitor in self.monitors:
            monitor.on_step(state.history[-1], lambda: self.posterior)
