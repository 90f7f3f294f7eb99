"""TensorBoard runs."""

import math
from collections.abc import Callable, Iterable, Mapping

import numpy as np
from torch.utils.tensorboard.summary import histogram_raw, hparams

from torchsmc.core.model import Theta
from torchsmc.monitor.events import EventFile
from torchsmc.results.history import Step
from torchsmc.results.posterior import Posterior, with_draws
from torchsmc.results.summary import entry_names
from torchsmc.runtime.storage import PathLike

# More charts than this for one parameter help nobody, and slow the run.
_MAX_ENTRIES = 64
# Finer bins show more shape and more noise. A judgement, as is the number above.
_NUM_BINS = 30
# Small updates log histograms and accesses per row after so many rows, as those cost more than
# such an update does. A judgement.
_CHARTED_ROWS = 1024


class Board:
    """A run's writer, with the parts that all samplers log."""

    def __init__(
        self,
        log_dir: PathLike,
        hyperparameters: Mapping[str, str | float | bool],
        metrics: Iterable[str],
        last_step: int,
    ) -> None:
        self.writer = EventFile(log_dir, last_step)
        if self.writer.is_new:
            for summary in hparams(dict(hyperparameters), dict.fromkeys(metrics, 0)):
                self.writer.add(summary)

    def log_scalars(self, scalars: Mapping[str, float | None], step: int) -> None:
        finite = {k: v for k, v in scalars.items() if v is not None and math.isfinite(v)}
        self.writer.add_scalars(finite, step)

    def log_parameters(self, posterior: Posterior, step: int, histograms: bool = True) -> None:
        scalars: dict[str, float] = {}
        weights = posterior.log_weights.exp().cpu().numpy()
        for name, draws in posterior.draws.items():
            columns = draws.reshape(len(draws), -1)[:, :_MAX_ENTRIES].T.cpu().numpy()
            means = posterior.mean[name].flatten()[:_MAX_ENTRIES].tolist()
            sds = posterior.stddev[name].flatten()[:_MAX_ENTRIES].tolist()
            labels = entry_names(name, draws.shape[1:], _MAX_ENTRIES)
            for label, values, mean, sd in zip(labels, columns, means, sds, strict=True):
                scalars |= {f"mean/{label}": mean, f"sd/{label}": sd}
                if histograms and math.isfinite(mean + sd) and mean + sd / _NUM_BINS > mean:
                    self._log_histogram(f"posterior/{label}", values, weights, mean, sd, step)
        self.log_scalars(scalars, step)

    def _log_histogram(
        self, tag: str, values: np.ndarray, weights: np.ndarray, mean: float, sd: float, step: int
    ) -> None:
        # TensorBoard's own bins are 10% wide, and a posterior can be far narrower than one.
        edges = np.linspace(mean - 4 * sd, mean + 4 * sd, _NUM_BINS + 1)
        counts = np.histogram(values.clip(edges[0], edges[-1]), edges, weights=weights)[0]
        count = len(values)
        summary = histogram_raw(
            tag,
            min=edges[0],
            max=edges[-1],
            num=count,
            sum=count * mean,
            sum_squares=count * (sd * sd + mean * mean),
            bucket_limits=edges[1:].tolist(),
            bucket_counts=(count * counts).tolist(),
        )
        self.writer.add(summary, step)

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
        self._trail, self._start_rows, self._view = self.writer.trail, start_rows, view

    def log_parameters(self, posterior: Posterior, step: int, histograms: bool = True) -> None:
        if self._view:
            named = list(self._view(posterior.draws).items())
            # The last is the noise or the shape, in a family that has one.
            posterior = with_draws(posterior, dict(named[:_MAX_ENTRIES] + named[-1:]))
        super().log_parameters(posterior, step, histograms)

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
        self._trail.step = step.num_rows
        if step.num_rows >= 1.2 * self._trail.charted_step:
            self._trail.charted_step, current = step.num_rows, posterior()
            self.log_parameters(current, step.num_rows)
            tuning = {f"tuning/{k}": v for k, v in current.info.items() if not isinstance(v, str)}
            self.log_scalars(tuning, step.num_rows)

    def on_beat(self, so_far: Step, gauges: Mapping[str, float], seconds: int) -> None:
        """The rows absorbed do not change within a step, so these go by the clock."""
        counted = ("ess", "rejuvenations", "accesses", "evaluations")
        scalars = {**{name: getattr(so_far, name) for name in counted}, **gauges}
        self.log_scalars({f"work/{name}": value for name, value in scalars.items()}, seconds)

    def on_slow(self, reason: str, seconds: int) -> None:
        self.writer.add_text("why_slow", reason, seconds)

    def on_end(self, last: Callable[[], Posterior]) -> None:
        posterior = last()
        since = posterior.num_rows - self._trail.charted_step
        is_small_update = posterior.num_rows > self._start_rows > 0 and 0 < since < _CHARTED_ROWS
        self.log_parameters(posterior, posterior.num_rows, histograms=not is_small_update)
        if is_small_update:
            return
        self._trail.charted_step = posterior.num_rows
        self.writer.add_text("method", posterior.info["method"], posterior.num_rows)
        for start, stop, accesses in posterior.access_profile():
            for row in sorted({start + 1, stop}):
                self.log_scalars({"data/accesses_per_row": accesses}, row)
