"""The progress bar."""

import sys
from collections.abc import Callable, Mapping

from tqdm import tqdm

from torchsmc.results.history import Step
from torchsmc.results.posterior import Posterior


class ProgressBar:
    def __init__(self, start_rows: int, total_rows: int | None) -> None:
        self._bar = tqdm(total=total_rows, initial=start_rows, unit=" rows", unit_scale=True)

    def on_step(self, step: Step, posterior: Callable[[], Posterior]) -> None:
        self._bar.set_postfix_str(f"ESS {step.ess:,.0f}, {step.rejuvenations} moves", False)
        self._bar.update(step.num_rows - self._bar.n)
        if step.num_rows == self._bar.total and not posterior().exact:
            self._bar.set_postfix_str("finishing")

    def on_beat(self, so_far: Step, gauges: Mapping[str, float], seconds: int) -> None:
        counts = f"{so_far.rejuvenations} moves, {tqdm.format_sizeof(so_far.accesses)} accesses"
        counts += "".join(f", {name} {value:,.4g}" for name, value in gauges.items())
        self._bar.set_postfix_str(f"in a long step: {counts}")

    def on_slow(self, reason: str, seconds: int) -> None:
        self._bar.write(reason, file=sys.stderr)

    def on_end(self, posterior: Posterior) -> None:
        kind = "exact" if posterior.exact else "approximate"
        self._bar.set_postfix_str(f"ESS {posterior.ess:,.0f}, {kind}", False)

    def close(self) -> None:
        self._bar.close()
