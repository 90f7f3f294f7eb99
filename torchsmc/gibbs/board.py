"""The TensorBoard run of a Gibbs sampler."""

import time
from collections.abc import Mapping
from itertools import islice
from typing import Final

from torchsmc.core.model import Theta
from torchsmc.gibbs.chains import Chains
from torchsmc.gibbs.run import Run
from torchsmc.monitor.board import Board
from torchsmc.rejuvenators.batch_search import schedule
from torchsmc.results import diagnostics
from torchsmc.results.posterior import Posterior
from torchsmc.results.summary import entry_names
from torchsmc.runtime.storage import PathLike

# Of a parameter's entries, of parameters and of chains: more charts slow the run and help nobody.
_MAX_TRACES, _MAX_PARAMETERS, _MAX_CHAINS = 8, 32, 8
_CURVES: Final = ("objective", "tau", "raw_tau")


class ChainBoard(Board):
    """The step is the number of draws in a chain. Under `search/` it is the batch size."""

    def __init__(
        self, log_dir: PathLike, hyperparameters: Mapping[str, str | float | bool], num_draws: int
    ):
        metrics = "gibbs/r_hat", "gibbs/ess", "gibbs/batch_size"
        super().__init__(log_dir, hyperparameters, metrics, num_draws)
        self._diagnosed_at, self._step, self._has_curve = 0, 0, False
        self._began, self._seconds = time.monotonic(), -1

    def on_step(self, run: Run, chains: Chains, num_draws: int) -> None:
        if run.choice and not self._has_curve:
            self._has_curve = True
            for name in _CURVES if "tau" in run.choice else ():
                for size, value in sorted(run.choice[name].items()):
                    step = int(size) if size >= 1 else -schedule(size)[1]
                    self.log_scalars({f"search/{name}": value}, step)
        if not run.num_kept:
            self._log_work(chains)
            return
        self._step = self.writer.trail.step = step = run.num_made
        scalars = {
            "gibbs/batch_size": run.choice["batch_size"],
            "data/accesses": chains.ledger.accesses,
            "data/evaluations": chains.ledger.evaluations,
        }
        self.log_scalars(scalars, step)
        self._log_traces(chains.monitored({k: v[:, -1:] for k, v in run.draws[-1].items()}))
        if step >= min(2 * self._diagnosed_at, num_draws) and run.num_kept >= diagnostics.MIN_DRAWS:
            self._diagnosed_at = step
            self._log_diagnostics(chains.monitored(run.joined_draws()))

    def on_end(self, posterior: Posterior) -> None:
        kept = len(posterior.log_weights) // (posterior.num_chains or 1)
        self.log_parameters(posterior, self._step or kept)
        self.writer.add_text("method", posterior.info["method"], self._step or kept)

    def _log_work(self, chains: Chains) -> None:
        """Before the first draw, once a second and by the clock."""
        if (seconds := int(time.monotonic() - self._began)) > self._seconds:
            self._seconds, ledger = seconds, chains.ledger
            work = {"work/accesses": ledger.accesses, "work/evaluations": ledger.evaluations}
            self.log_scalars(work, seconds)

    def _log_traces(self, latest: Theta) -> None:
        for name, values in islice(latest.items(), _MAX_PARAMETERS):
            labels = entry_names(name, values.shape[2:])[:_MAX_TRACES]
            shown = values.reshape(len(values), -1)[:_MAX_CHAINS, :_MAX_TRACES]
            for chain, row in enumerate(shown.tolist()):
                tags = (f"chain_{chain}/{label}" for label in labels)
                self.log_scalars(dict(zip(tags, row, strict=True)), self._step)

    def _log_diagnostics(self, monitored: Theta) -> None:
        r_hat, tau = (
            diagnostics.largest({name: function(v) for name, v in monitored.items()})[1]
            for function in (diagnostics.r_hat, diagnostics.autocorrelation_time)
        )
        chains, count = next(iter(monitored.values())).shape[:2]
        if tau:
            scalars = {"gibbs/r_hat": r_hat, "gibbs/tau": tau, "gibbs/ess": chains * count / tau}
            self.log_scalars(scalars, self._step)
