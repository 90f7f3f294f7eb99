"""The progress bar of a run of chains."""

from tqdm import tqdm

from torchsmc.gibbs.chains import Chains
from torchsmc.gibbs.run import Run
from torchsmc.results.posterior import Posterior


class ChainProgress:
    """One bar, which starts again with each phase."""

    def __init__(self) -> None:
        self._bar = tqdm(desc="starting", unit=" sweeps")
        self._phase = ""

    def on_step(self, run: Run, chains: Chains, num_draws: int) -> None:
        phase, done, total = run.progress(num_draws)
        if phase != self._phase:
            self._phase, self._bar.unit = phase, " draws" if run.choice else " sweeps"
            self._bar.set_description_str(phase, refresh=False)
            self._bar.reset(total)
        self._bar.total = total  # it grows until the chains have mixed
        self._bar.update(done - self._bar.n)

    def on_end(self, posterior: Posterior) -> None:
        size, (row_cost, _) = posterior.info["batch_size"], posterior.info["costs"]
        if row_cost:  # chains without a row's own latents have no batches
            self._bar.set_postfix_str(f"batch size {size:,}", False)

    def close(self) -> None:
        self._bar.close()
