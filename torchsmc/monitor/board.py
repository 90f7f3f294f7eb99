"""TensorBoard runs."""

import math
import os
from collections.abc import Callable, Iterable, Mapping

import numpy as np
from torch.utils.tensorboard import SummaryWriter
from torch.utils.tensorboard.summary import hparams

from torchsmc.core.model import Theta
from torchsmc.results.history import Step
from torchsmc.results.posterior import Posterior, with_draws
from torchsmc.results.summary import entry_names
from torchsmc.runtime.storage import PathLike

# More charts than this for one parameter help nobody, and slow the run.
_MAX_ENTRIES = 64
# Finer bins show more shape and more noise. A judgement, as is the number above.
_NUM_BINS = 30


class Board:
    """A run's writer, with the parts that all samplers log."""

    def __init__(
        self,
        log_dir: PathLike,
        hyperparameters: Mapping[str, str | float | bool],
        metrics: Iterable[str],
        last_step: int,
    ) -> None:
        # What a killed run logged after its checkpoint is dropped. TensorBoard takes the first
        # such mark for the start, so a new run makes one too.
        self.writer = SummaryWriter(os.fspath(log_dir), purge_step=last_step + 1, flush_secs=5)
        # `add_hparams` would put them in a run of their own.
        assert self.writer.file_writer is not None
        for summary in hparams(dict(hyperparameters), dict.fromkeys(metrics, 0)):
            self.writer.file_writer.add_summary(summary)

    def log_scalars(self, scalars: Mapping[str, float | None], step: int) -> None:
        for tag, value in scalars.items():
            if value is not None and math.isfinite(value):
                self.writer.add_scalar(tag, value, step)

    def log_parameters(self, posterior: Posterior, step: int) -> None:
        weights = posterior.log_weights.exp().cpu().numpy()
        for name, draws in posterior.draws.items():
            columns = draws.reshape(len(draws), -1)[:, :_MAX_ENTRIES].T.cpu().numpy()
            means = posterior.mean[name].flatten()[:_MAX_ENTRIES].tolist()
            sds = posterior.stddev[name].flatten()[:_MAX_ENTRIES].tolist()
            labels = entry_names(name, draws.shape[1:], _MAX_ENTRIES)
            for label, values, mean, sd in zip(labels, columns, means, sds, strict=True):
                self.log_scalars({f"mean/{label}": mean, f"sd/{label}": sd}, step)
                if math.isfinite(mean + sd) and mean + sd / _NUM_BINS > mean:
                    self._log_histogram(f"posterior/{label}", values, weights, mean, sd, step)

    def _log_histogram(
        self, tag: str, values: np.ndarray, weights: np.ndarray, mean: float, sd: float, step: int
    ) -> None:
        # TensorBoard's own bins are 10% wide, and a posterior can be far narrower than one.
        edges = np.linspace(mean - 4 * sd, mean + 4 * sd, _NUM_BINS + 1)
        counts = np.histogram(values.clip(edges[0], edges[-1]), edges, weights=weights)[0]
        count = len(values)
        self.writer.add_histogram_raw(
            tag,
            min=edges[0],
            max=edges[-1],
            num=count,
            sum=count * mean,
            sum_squares=count * (sd * sd + mean * mean),
            bucket_limits=edges[1:].tolist(),
            bucket_counts=(count * counts).tolist(),
            global_step=step,
        )

    def close(self) -> None:
        self.writer.close()


class FilterBoard(Board):
    """The step is the number of rows absorbed. `view` gives parameters other names and units."""

    def __init__(
        self,
        log_dir: PathLike,
        hyperparameters: Mapping[str, str | float | bool],
        start_rows: int,
        view: Callable[[Theta], Theta] | None = None,
    ):
        metrics = ("filter/ess", "filter/log_evidence", "data/accesses", "data/evaluations")
        super().__init__(log_dir, hyperparameters, metrics, start_rows)
        self._parameters_logged_at, self._view = 0, view

    def log_parameters(self, posterior: Posterior, step: int) -> None:
        if self._view:
            named = list(self._view(posterior.draws).items())
            # The last is the noise or the shape, in a family that has one.
            posterior = with_draws(posterior, dict(named[:_MAX_ENTRIES] + named[-1:]))
        super().log_parameters(posterior, step)

    def on_step(self, step: Step, posterior: Callable[[], Posterior]) -> None:
        scalars = {
            "filter/ess": step.ess,
            "filter/rejuvenations": step.rejuvenations,
            "filter/acceptance_rate": step.acceptance,
            "filter/log_evidence": step.log_evidence,
            "data/accesses": step.accesses,
            "data/evaluations": step.evaluations,
        }
        self.log_scalars(scalars, step.num_rows)
        if step.num_rows >= 1.2 * self._parameters_logged_at:
            self._parameters_logged_at, current = step.num_rows, posterior()
            self.log_parameters(current, step.num_rows)
            tuning = {f"tuning/{k}": v for k, v in current.info.items() if not isinstance(v, str)}
            self.log_scalars(tuning, step.num_rows)

    def on_beat(self, so_far: Step, gauges: Mapping[str, float], seconds: int) -> None:
        """The rows absorbed do not change within a step, so these go by the clock."""
        counted = ("ess", "rejuvenations", "accesses", "evaluations")
        scalars = {**{name: getattr(so_far, name) for name in counted}, **gauges}
        self.log_scalars({f"work/{name}": value for name, value in scalars.items()}, seconds)
        self.writer.flush()

    def on_slow(self, reason: str, seconds: int) -> None:
        self.writer.add_text("why_slow", reason, seconds)
        self.writer.flush()

    def on_end(self, posterior: Posterior) -> None:
        self.log_parameters(posterior, posterior.num_rows)
        self.writer.add_text("method", posterior.info["method"], posterior.num_rows)
        for start, stop, accesses in posterior.access_profile():
            for row in sorted({start + 1, stop}):
                self.log_scalars({"data/accesses_per_row": accesses}, row)
