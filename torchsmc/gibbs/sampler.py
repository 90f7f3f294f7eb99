"""The Gibbs sampler of Smolyakov, Liu and Fisher, "Adaptive Scan Gibbs Sampler"."""

import copy
import operator
import time
from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any, Self

from torchsmc.core.abilities import abilities_of, running
from torchsmc.core.arguments import whole_number
from torchsmc.core.audience import Reporting
from torchsmc.core.fingerprint import check_fingerprint, fingerprint
from torchsmc.core.latent import require_conditionals, try_conditionals
from torchsmc.core.model import Model
from torchsmc.core.protocols import ChainState, PriorFromData
from torchsmc.core.vetting import vet
from torchsmc.data.ledger import Ledger
from torchsmc.errors import ArgumentError, ArgumentTypeError, CheckpointError, InferenceError, brief
from torchsmc.gibbs import outcome, stopping
from torchsmc.gibbs.chains import Chains, require_room
from torchsmc.gibbs.monitors import ChainMonitor, open_monitors
from torchsmc.gibbs.origin import ChainOrigin, plan_origin, require_same_rows
from torchsmc.gibbs.rows import read_rows
from torchsmc.gibbs.run import Run, checked_sizes
from torchsmc.models import MultilevelRegression
from torchsmc.models.multilevel.limits import check_limits
from torchsmc.problems import option
from torchsmc.rejuvenators.batch_search import checked_costs
from torchsmc.results.posterior import Posterior, with_draws
from torchsmc.runtime import records, rng, storage
from torchsmc.runtime.devices import copied
from torchsmc.runtime.files import check_writable
from torchsmc.runtime.ranks import TIMEOUT, join

_KIND = "GibbsSampler"
_NUM_CHAINS, _NUM_DRAWS, _BURN_IN = 3, 1000, 200


class GibbsSampler(Reporting):
    """Redraws the latents of m rows, then the globals, in several chains. Rows stay in memory.

    Every m leaves the exact posterior invariant. After burn-in, "auto" tries a logarithmic grid
    and keeps the m that minimises (m w_z + w_θ) τ(m), the cost of one effective draw. There w_z
    is the cost of one row's latent, w_θ that of the globals, and τ the autocorrelation time
    (Smolyakov, Liu and Fisher, "Adaptive Scan Gibbs Sampler").

    Args:
        model: The draws are on its device. So are the chains, but for the built-in lasso,
            mixtures and LDA, which are compiled for the CPU.
        num_chains: By default 3. A multilevel model has 8, and up to 32 on few rows.
        batch_size: "auto", "full", a number of rows, 1/k for k global draws after each row, or
            a list of sizes to search.
        collapsed: Integrate the globals out, in a model that can. By default the model decides,
            unless `batch_size` names a size. A collapsed chain needs no search.
        costs: `(w_z, w_θ)`, "measured" by the clock, or "counted" from the model's size. The
            default is "counted" if there is a seed, so that it gives one result, else "measured".
        seed: One seed gives one result. The global RNG is never used.
        log_dir: Where to write a TensorBoard run.
        progress: Whether to show a progress bar.
        checkpoint: A path that `fit` saves to now and then, and at its end.
        checkpoint_every: Seconds between those saves.
        max_bytes: If the draws would outgrow this, only every 2nd, 4th, ... is kept.
        distributed: For a multilevel model: each rank of `torch.distributed` gives `fit` its own
            rows, and all get the same draws.
        timeout: Seconds to wait for the other ranks.

    Example:
        >>> import torch
        >>> from torchsmc import GibbsSampler
        >>> from torchsmc.models import BayesianLasso
        >>> x = torch.randn(100, 3, generator=torch.Generator().manual_seed(0))
        >>> rows = (x[:, :2], 3 * x[:, 0] + x[:, 2] / 2)
        >>> sampler = GibbsSampler(BayesianLasso(2, "identity"), seed=0, progress=False)
        >>> posterior = sampler.fit(rows)
        >>> [round(beta) for beta in posterior.mean["beta"].tolist()]
        [3, 0]
        >>> bool(posterior.r_hat["beta"].max() < 1.05)
        True
    """

    def __init__(
        self,
        model: Model,
        num_chains: int | None = None,
        *,
        batch_size: str | float | Sequence[float] = "auto",
        collapsed: bool | None = None,
        costs: str | Sequence[float] | None = None,
        seed: int | None = None,
        log_dir: storage.PathLike | None = None,
        progress: bool = True,
        checkpoint: storage.PathLike | None = None,
        checkpoint_every: float = 60.0,
        max_bytes: int = 2**28,
        distributed: bool = False,
        timeout: float = TIMEOUT,
    ) -> None:
        if not isinstance(model, Model):
            cause = f"model must be an instance of torchsmc.Model, got {brief(repr(model))}"
            raise ArgumentTypeError(cause, kind="not-a-model", parameter="model")
        if isinstance(model, MultilevelRegression):
            check_limits(model.groups.values(), model.device)
        vet(model)
        try_conditionals(model)
        abilities = abilities_of(model)
        if abilities.compiled_chain is None and abilities.tuned_chains is None:
            require_conditionals(model, _KIND)
        if distributed and abilities.tuned_chains is None:
            raise ArgumentError(
                f"{option('distributed', True)} is for a multilevel model's chains. Those of "
                f"{type(model).__name__} run in one process",
                kind="not-distributed",
                parameter="distributed",
                remedy="ParticleFilter can share its rows among ranks",
            )
        self.model = model
        #: Zero until the rows are known.
        self._num_chains = 0 if num_chains is None else whole_number("num_chains", num_chains, 1)
        require_room(model, self._num_chains, num_draws=1)
        self._batch_size, self._collapsed = checked_sizes(batch_size), collapsed
        if costs is None:
            costs = "measured" if seed is None else "counted"
        checked = checked_costs(costs)
        self._costs = checked if isinstance(checked, str) else (checked.row, checked.draw)
        seed = rng.fresh_seed() if seed is None else operator.index(seed) % 2**64
        self._ranks = join(distributed, model.device, timeout)
        self._seed, self._checkpoint = self._ranks.gather((seed, checkpoint))[0]
        self._log_dir, self._progress = (None, False) if self._ranks.rank else (log_dir, progress)
        self._checkpoint_every = checkpoint_every
        self._max_bytes = whole_number("max_bytes", max_bytes, 1)
        self._run: Run | None = None
        self._origin: ChainOrigin | None = None
        self._chains: Chains | None = None
        #: Loaded states of the chains, which wait for `fit` to bring the rows.
        self._waiting: ChainState | None = None
        self._ledger = Ledger()

    @property
    def posterior(self) -> Posterior:
        """The draws so far, also after Ctrl-C or `load`."""
        if self._run is None or self._origin is None or not self._run.num_kept:
            raise InferenceError("there are no draws yet", kind="no-draws", remedy="Call fit()")
        return outcome.posterior_of(self.model, self._run, self._origin, self._ledger)

    def fit(
        self,
        data: object,
        num_draws: int | None = None,
        burn_in: int | None = None,
        *,
        thin: int | None = None,
    ) -> Posterior:
        """Run until each chain has made `num_draws` draws. A second call goes on from the first.

        Args:
            data: All the rows, in any form that `ParticleFilter.fit` takes.
            num_draws: For each chain, counting those that it has already made. The default is
                1,000. A multilevel model's is as many as give every coefficient, sd and
                correlation an ESS of 400 and an R-hat under 1.01, up to 10,000.
            burn_in: Sweeps over all rows to discard: by default 200, or up to 30 for a
                multilevel model.
            thin: Iterations, of one batch each, between draws. The default is one sweep's worth,
                fewer if the search finds that the chain forgets sooner, and more if a built-in
                model's sweeps take only microseconds.

        Returns:
            The chains' draws, one chain after another. It has no evidence.

        Example:
            >>> import torch
            >>> from torchsmc import GibbsSampler
            >>> from torchsmc.models import BayesianLasso
            >>> x = torch.randn(100, 3, generator=torch.Generator().manual_seed(0))
            >>> rows = (x[:, :2], 3 * x[:, 0] + x[:, 2] / 2)
            >>> sampler = GibbsSampler(BayesianLasso(2, "identity"), seed=0, progress=False)
            >>> len(sampler.fit(rows, num_draws=500).draws["beta"])  # of three chains
            1500
            >>> len(sampler.fit(rows, num_draws=600).draws["beta"])
            1800
        """
        num_draws = None if num_draws is None else whole_number("num_draws", num_draws, 1)
        burn_in = None if burn_in is None else whole_number("burn_in", burn_in, 0)
        thin = None if thin is None else whole_number("thin", thin, 1)
        with running(self.model), ExitStack() as stack:
            if self._checkpoint is not None:
                self._ranks.on_first(check_writable, self._checkpoint)
            run, chains = self._open(data, num_draws or _NUM_DRAWS, burn_in, thin)
            described = self._described(chains)
            monitors = open_monitors(stack, self._log_dir, self._progress, described, run.num_made)
            self._saved_at = time.monotonic()

            def sample(count: int) -> None:
                self._sample(run, chains, monitors, count)

            problems = None
            if num_draws is None and abilities_of(self.model).tuned_chains is not None:
                problems = stopping.run_until_mixed(run, chains, sample)
            else:
                sample(num_draws or _NUM_DRAWS)
            if self._checkpoint is not None:
                self.save(self._checkpoint)
            posterior = self.posterior
            for monitor in monitors:
                monitor.on_end(self._reported(posterior))
            found = outcome.find_problems(posterior, chains) if problems is None else problems
        for problem in (*found, *chains.group.problems()):
            self._audience.report(problem)
        return posterior

    def state_dict(self) -> dict[str, Any]:
        """Tensors and plain values on the CPU: latents and draws, but not the rows."""
        state = {
            "model": fingerprint(self.model, self._origin["witness"] if self._origin else None),
            "num_chains": self._num_chains,
            "seed": str(self._seed),
            "origin": records.packed(copied(self._origin or {})),
            "run": self._run and self._run.state(),
            "chains": self._chain_states(),
            "ledger": vars(self._ledger.copy()),
        }
        return storage.stamp(_KIND, state)

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Take over the `state_dict` of a sampler of the same model, as `load` does a file."""
        storage.check_stamp(state, _KIND)
        state = {**state, "origin": records.unpacked(state["origin"])}
        check_fingerprint(state["model"], self.model, state["origin"].get("witness"))
        collapsed = state["origin"].get("collapsed", self._collapsed)
        if self._collapsed not in (None, collapsed):
            raise CheckpointError(
                f"saved with collapsed={collapsed}",
                kind="other-settings",
                parameter="collapsed",
                remedy="Build the sampler alike",
            )
        run = state["run"] and Run.from_state(state["run"], self.model.device)
        state = copy.deepcopy({**state, "run": None})
        self._run, self._origin, self._seed = run, state["origin"] or None, int(state["seed"])
        self._chains, self._waiting = None, state["chains"]
        self._num_chains, self._ledger = state["num_chains"], Ledger(**state["ledger"])

    def save(self, path: storage.PathLike) -> None:
        """Write a checkpoint atomically. With several ranks, all call it and rank 0 writes."""
        self._ranks.on_first(lambda: storage.write(self.state_dict(), path))

    def load(self, path: storage.PathLike) -> Self:
        """Take over a checkpoint's chains, seed and batch size. `fit` on the same rows goes on.

        Args:
            path: A file from `save`, or from the `checkpoint` option.

        Example:
            >>> import torch
            >>> from torchsmc import GibbsSampler
            >>> from torchsmc.models import BayesianLasso
            >>> x = torch.randn(100, 3, generator=torch.Generator().manual_seed(0))
            >>> rows = (x[:, :2], 3 * x[:, 0] + x[:, 2] / 2)
            >>> sampler = GibbsSampler(BayesianLasso(2, "identity"), seed=0, progress=False)
            >>> _ = sampler.fit(rows, num_draws=500)
            >>> sampler.save("chains.pt")
            >>> later = GibbsSampler(BayesianLasso(2, "identity"), progress=False).load("chains.pt")
            >>> len(later.fit(rows, num_draws=600).draws["beta"])
            1800
        """
        self.load_state_dict(storage.read(path))
        return self

    def _sample(
        self, run: Run, chains: Chains, monitors: Sequence[ChainMonitor], num_draws: int
    ) -> None:
        while run.step(chains, num_draws, self._max_bytes):
            for monitor in monitors:
                monitor.on_step(run, chains, num_draws)
            is_due = time.monotonic() - self._saved_at >= self._checkpoint_every
            if self._checkpoint is not None and self._ranks.count(is_due):
                self.save(self._checkpoint)
                self._saved_at = time.monotonic()

    def _reported(self, posterior: Posterior) -> Posterior:
        view = self._audience.view
        return with_draws(posterior, view(posterior.draws)) if view else posterior

    def _chain_states(self) -> ChainState | None:
        return self._chains.group.state_dict() if self._chains else copy.deepcopy(self._waiting)

    def _open(
        self, data: object, num_draws: int, burn_in: int | None, thin: int | None
    ) -> tuple[Run, Chains]:
        model, rows = self.model, read_rows(data, self.model, self._ranks)
        batches = rows.batches
        for problem in rows.problems:
            self._audience.report(problem)
        if isinstance(model, PriorFromData) and model.needs_preview:
            model.preview(batches)
        if self._run is None or self._origin is None:
            size, tuned = self._batch_size, abilities_of(model).tuned_chains
            origin = plan_origin(model, rows, self._collapsed, not isinstance(size, str))
            usual = tuned.default_run(origin["num_rows"]) if tuned else (_NUM_CHAINS, _BURN_IN)
            self._num_chains = self._num_chains or usual[0]
            size = "full" if origin["collapsed"] and size == "auto" else size
            run = Run(size, self._costs, usual[1] if burn_in is None else burn_in, thin)
        else:
            origin = self._origin
            require_same_rows(origin, rows)
            self._run.require_same_plan(burn_in, thin)
            run = Run.from_state(self._run.state(), model.device)  # it may have moved
        run.require_countable(num_draws, origin["num_rows"])
        require_room(model, self._num_chains, num_draws)
        kind = {"collapsed": origin["collapsed"], "compiled": origin["compiled"]}
        start = self._num_chains, self._seed, run.burn_in
        chains = Chains(model, batches, *start, **kind, ranks=self._ranks)
        if (states := self._chain_states()) is not None:
            if chains.compiled != origin["compiled"]:
                cause = "the model's methods have changed since its chains were started"
                raise ArgumentError(cause, kind="model-changed", remedy="Build a new sampler")
            chains.group.load_state_dict(states)
            chains.ledger = self._ledger
        origin["compiled"] = chains.compiled
        origin["unordered_checksum"] = rows.checksum
        chains.view = self._audience.view or chains.view
        self._run, self._origin, self._chains = run, origin, chains
        self._waiting, self._ledger = None, chains.ledger
        return run, chains

    def _described(self, chains: Chains) -> dict[str, str | float | bool]:
        return {
            "model": type(self.model).__name__,
            "num_chains": self._num_chains,
            "batch_size": str(self._batch_size),
            "collapsed": chains.collapsed,
            "seed": str(self._seed),
            "device": str(self.model.device),
        }
