"""The Gibbs sampler of Smolyakov, Liu and Fisher, "Adaptive Scan Gibbs Sampler"."""

import copy
import math
import operator
import time
import warnings
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from typing import Any, Self

import torch

from torchsmc.core import labels
from torchsmc.core.arguments import whole_number
from torchsmc.core.fingerprint import check_fingerprint, fingerprint
from torchsmc.core.latent import LatentModel, require_conditionals, try_conditionals
from torchsmc.core.model import Model, Theta, count_particles
from torchsmc.core.overrides import overrides
from torchsmc.core.protocols import CompiledChain, PriorFromData, SelfTuningChains, offers
from torchsmc.core.reading import open_stream, take_all
from torchsmc.core.space import Space
from torchsmc.data.batch import Batch, count_rows, merge, take
from torchsmc.data.checksum import MODULUS, checksum
from torchsmc.data.cursor import Cursor
from torchsmc.data.ledger import Ledger
from torchsmc.density.checks import check_independence
from torchsmc.errors import CheckpointError, DataError, InferenceWarning
from torchsmc.gibbs import stopping
from torchsmc.gibbs.chains import Chains
from torchsmc.gibbs.progress import ChainProgress
from torchsmc.gibbs.run import Run
from torchsmc.kernels.compiler import compiled_for
from torchsmc.rejuvenators.batch_search import checked_batch_size, checked_costs
from torchsmc.results import diagnostics
from torchsmc.results.posterior import Posterior
from torchsmc.runtime import rng, storage
from torchsmc.runtime.devices import copied, evaluating, sampling_mode

_KIND = "GibbsSampler"
_NUM_CHAINS, _NUM_DRAWS, _BURN_IN = 3, 1000, 200


class GibbsSampler:
    """Redraws the latents of m rows, then the globals, in several chains. Rows stay in memory.

    Every m leaves the exact posterior invariant. After burn-in, "auto" tries a logarithmic grid
    and keeps the m that minimises (m w_z + w_θ) τ(m), the cost of one effective draw. There w_z
    is the cost of one row's latent, w_θ that of the globals, and τ the autocorrelation time
    (Smolyakov, Liu and Fisher, "Adaptive Scan Gibbs Sampler").

    Args:
        model: The chains run on its device, compiled on the CPU for the built-in models.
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
    ) -> None:
        try_conditionals(model)
        if not (offers(model, CompiledChain) or offers(model, SelfTuningChains)):
            require_conditionals(model, _KIND)
        self.model = model
        #: Zero until the rows are known.
        self._num_chains = 0 if num_chains is None else whole_number("num_chains", num_chains, 1)
        self._batch_size, self._collapsed = _checked_sizes(batch_size), collapsed
        if costs is None:
            costs = "measured" if seed is None else "counted"
        checked = checked_costs(costs)
        self._costs = checked if isinstance(checked, str) else (checked.row, checked.draw)
        self._seed = rng.fresh_seed() if seed is None else operator.index(seed) % 2**64
        self._log_dir, self._progress = log_dir, progress
        self._checkpoint, self._checkpoint_every = checkpoint, checkpoint_every
        self._max_bytes = whole_number("max_bytes", max_bytes, 1)
        self._run: Run | None = None
        #: What the run was started on: the rows, and the kind of chain.
        self._origin: dict[str, Any] = {}
        self._chains: Chains | None = None
        #: Loaded states of the chains, which wait for `fit` to bring the rows.
        self._waiting: dict[str, Any] | None = None
        self._ledger = Ledger()
        #: For a caller with names and units of its own: what turns draws into the ones that are
        #: judged and logged, and what takes the warnings.
        self._view: Callable[[Theta], Theta] | None = None
        self._on_problem: Callable[[str], None] | None = None

    @property
    def posterior(self) -> Posterior:
        """The draws so far, also after Ctrl-C or `load`."""
        run = self._run
        if run is None or not run.num_kept:
            raise RuntimeError("there are no draws yet: call fit()")
        joint = None
        if run.joint:
            joint = self._as_posterior(run.joint.draws(), run.joint.stride)
            joint._moments = copied(run.joint.moments(), self.model.device)
            joint._diagnosed()
        return replace(self._as_posterior(run.joined_draws()), _joint=joint)._diagnosed()

    def fit(
        self,
        data: Any,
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
        with sampling_mode(self.model.device), evaluating(self.model), ExitStack() as stack:
            if self._checkpoint is not None:
                storage.check_writable(self._checkpoint)
            run, chains = self._open(data, burn_in, thin)
            monitors, self._saved_at = self._open_monitors(stack), time.monotonic()
            problems = None
            if num_draws is None and isinstance(self.model, SelfTuningChains):
                problems = self._sample_until_mixed(run, chains, monitors)
            else:
                self._sample(run, chains, monitors, num_draws or _NUM_DRAWS)
            if self._checkpoint is not None:
                self.save(self._checkpoint)
            posterior = self.posterior
            for monitor in monitors:
                monitor.on_end(self._reported(posterior))
            if problems is None:
                problems = _find_problems(posterior, chains)
            problems += chains.group.problems()
        for problem in problems:
            if self._on_problem:
                self._on_problem(problem)
            else:
                warnings.warn(problem, InferenceWarning, stacklevel=2)
        return posterior

    def state_dict(self) -> dict[str, Any]:
        """Tensors and plain values on the CPU: latents and draws, but not the rows."""
        state = {
            "model": fingerprint(self.model, self._origin.get("witness")),
            "num_chains": self._num_chains,
            "seed": str(self._seed),
            "origin": copied(self._origin),
            "run": self._run and self._run.state(),
            "chains": self._chain_states(),
            "ledger": vars(self._ledger.copy()),
        }
        return storage.stamp(_KIND, state)

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Take over the `state_dict` of a sampler of the same model, as `load` does a file."""
        storage.check_stamp(state, _KIND)
        check_fingerprint(state["model"], self.model, state["origin"].get("witness"))
        collapsed = state["origin"].get("collapsed", self._collapsed)
        if self._collapsed not in (None, collapsed):
            raise CheckpointError(f"saved with collapsed={collapsed}: build the sampler alike")
        run = state["run"] and Run.from_state(state["run"], self.model.device)
        state = copy.deepcopy({**state, "run": None})
        self._run, self._origin, self._seed = run, state["origin"], int(state["seed"])
        self._chains, self._waiting = None, state["chains"]
        self._num_chains, self._ledger = state["num_chains"], Ledger(**state["ledger"])

    def save(self, path: storage.PathLike) -> None:
        """Write a checkpoint to `path` atomically. `load` has an example."""
        storage.write(self.state_dict(), path)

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

    def _sample(self, run: Run, chains: Chains, monitors: Sequence[Any], num_draws: int) -> None:
        while run.step(chains, num_draws, self._max_bytes):
            for monitor in monitors:
                monitor.on_step(run, chains, num_draws)
            is_due = time.monotonic() - self._saved_at >= self._checkpoint_every
            if is_due and self._checkpoint is not None:
                self.save(self._checkpoint)
                self._saved_at = time.monotonic()

    def _sample_until_mixed(self, run: Run, chains: Chains, monitors: Sequence[Any]) -> list[str]:
        """Gives a warning if they have not."""
        run.goal = max(run.goal, stopping.FIRST_DRAWS)
        while True:
            self._sample(run, chains, monitors, run.goal)
            mixing = stopping.Mixing.of(chains.monitored(run.joined_draws()))
            if mixing.is_enough:
                return []
            if mixing.straggler and run.num_made < stopping.MAX_DRAWS:
                run.drop_draws()
                run.goal = stopping.FIRST_DRAWS
            elif run.goal >= stopping.MAX_DRAWS:
                return [] if mixing.has_mixed else [mixing.warning()]
            else:
                run.goal = mixing.next_goal(run.goal)

    def _as_posterior(self, by_chain: Theta, stride: int = 1) -> Posterior:
        assert self._run is not None
        draws = {k: v.flatten(0, 1).to(self.model.device) for k, v in by_chain.items()}
        count, choice = count_particles(draws), self._run.choice
        info = {**choice, "thin": choice["thin"] * self._run.stride * stride}
        return Posterior(
            self.model,
            draws,
            self.model._anchor.new_full((count,), -math.log(count), dtype=torch.float64),
            log_evidence=math.nan,
            exact=True,
            num_rows=self._origin["num_rows"],
            _ledger=self._ledger.copy(),
            num_chains=self._num_chains,
            info={**copy.deepcopy(info), "collapsed": self._origin["collapsed"]},
            _checksum=self._origin.get("unordered_checksum"),
        )

    def _reported(self, posterior: Posterior) -> Posterior:
        return replace(posterior, _draws=self._view(posterior.draws)) if self._view else posterior

    def _chain_states(self) -> dict[str, Any] | None:
        return self._chains.group.state_dict() if self._chains else copy.deepcopy(self._waiting)

    def _open(self, data: Any, burn_in: int | None, thin: int | None) -> tuple[Run, Chains]:
        stream = open_stream(data, self.model, Cursor())
        batches = merge(take_all(stream))
        if isinstance(self.model, PriorFromData) and self.model.needs_preview:
            self.model.preview(batches)
        rows: dict[str, Any] = {
            "num_rows": sum(map(count_rows, batches)),
            "checksum": _digest(batches),
        }
        if self._run is None:
            defaults = _NUM_CHAINS, _BURN_IN
            if isinstance(self.model, SelfTuningChains):
                defaults = self.model.default_run(rows["num_rows"])
            self._num_chains = self._num_chains or defaults[0]
            burn_in = defaults[1] if burn_in is None else burn_in
            chains, size = self._start(batches, rows, burn_in), self._batch_size
            needs_no_search = self._origin["collapsed"] and size == "auto"
            self._run = Run("full" if needs_no_search else size, self._costs, burn_in, thin)
        else:
            burn_in = self._run.burn_in if burn_in is None else burn_in
            self._check_same(self._run, rows, burn_in, thin)
            kind = {name: self._origin[name] for name in ("collapsed", "compiled")}
            chains = Chains(self.model, batches, self._num_chains, self._seed, burn_in, **kind)
            chains.group.load_state_dict(self._chain_states() or {})
            chains.ledger = self._ledger
            self._run = Run.from_state(self._run.state(), self.model.device)  # it may have moved
        self._origin["unordered_checksum"] = f"{stream.cursor.checksum:x}"
        chains.view = self._view or chains.view
        self._chains, self._waiting, self._ledger = chains, None, chains.ledger
        return self._run, chains

    def _start(self, batches: Sequence[Batch], rows: dict[str, Any], burn_in: int) -> Chains:
        model, collapsed = self.model, self._collapsed
        check_independence(Space(model), batches[0])
        has_torch_form = isinstance(model, LatentModel) and overrides(
            model, "sample_latents", LatentModel
        )
        compiled = compiled_for(model._anchor) or not has_torch_form
        if collapsed is None:
            is_free = isinstance(self._batch_size, str) or not has_torch_form
            prefers = offers(model, CompiledChain) and model.collapsed_by_default
            collapsed = prefers and compiled and is_free
        kind = {"collapsed": bool(collapsed), "compiled": compiled or bool(collapsed)}
        chains = Chains(model, batches, self._num_chains, self._seed, burn_in, **kind)
        # A row lets a checkpoint recognise the likelihood, which Gibbs conditionals do not need.
        example_row = (
            copied(take(batches[0], slice(1)), "cpu") if overrides(model, "log_prob") else None
        )
        self._origin = {**rows, **kind, "compiled": chains.compiled, "witness": example_row}
        return chains

    def _check_same(self, run: Run, rows: dict[str, Any], burn_in: int, thin: int | None) -> None:
        if any(self._origin[name] != value for name, value in rows.items()):
            raise DataError(
                f"these {rows['num_rows']:,} rows are not the {self._origin['num_rows']:,} that "
                "the chains were started on, in the same order: for other data, build a new sampler"
            )
        if (burn_in, thin) != (run.burn_in, run.thin):
            raise ValueError(
                f"the chains were started with burn_in={run.burn_in} and thin={run.thin}: pass "
                "the same to go on, or build a new sampler"
            )

    def _open_monitors(self, stack: ExitStack) -> list[Any]:
        monitors: list[Any] = []
        if self._log_dir is not None:
            from torchsmc.gibbs.board import ChainBoard  # TensorBoard is slow to import

            described: dict[str, str | float | bool] = {
                "model": type(self.model).__name__,
                "num_chains": self._num_chains,
                "batch_size": str(self._batch_size),
                "collapsed": self._origin["collapsed"],
                "seed": str(self._seed),
                "device": str(self.model.device),
            }
            done = self._run.num_made if self._run else 0
            board = ChainBoard(self._log_dir, described, done)
            monitors.append(stack.enter_context(closing(board)))
        if self._progress:
            monitors.append(stack.enter_context(closing(ChainProgress())))
        return monitors


def _find_problems(posterior: Posterior, chains: Chains) -> list[str]:
    # Aligning the labels of large draws is slow, so it is done only for a check that needs it.
    model = chains.model
    draws = posterior._draws if labels.is_exchangeable(model) else posterior.draws
    by_chain = {name: value.unflatten(0, (chains.num_chains, -1)) for name, value in draws.items()}
    problems = diagnostics.find_problems(chains.monitored(by_chain))
    if overrides(model, "_warnings"):
        problems += model._warnings(posterior.draws, posterior.log_weights, chains.num_rows)
    return problems


def _checked_sizes(value: Any) -> str | float | list[float]:
    if isinstance(value, str) or not isinstance(value, Sequence):
        return checked_batch_size(value)
    if not value or any(isinstance(size, str) for size in value):
        raise ValueError(f"a list of batch sizes must hold one or more numbers, got {value!r}")
    return [size for size in map(checked_batch_size, value) if not isinstance(size, str)]


def _digest(batches: Sequence[Batch]) -> str:
    """A checksum of the rows with their numbers, since each latent belongs to one place."""
    total = start = 0
    for batch in batches:
        stop = start + count_rows(batch)
        total, start = total + checksum((torch.arange(start, stop, device="cpu"), batch)), stop
    return f"{total % MODULUS:x}"
