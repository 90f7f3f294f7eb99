"""The progress bar."""

import sys
from collections.abc import Callable, Mapping

from tqdm import tqdm

from torchsmc.results.history import Step
from torchsmc.results.posterior import Posterior

# An update with no more rows gets a bar only if it takes long, or a loop of them would fill the
# screen. A judgement.
_FEW_ROWS = 1024


class ProgressBar:
    def __init__(self, start_rows: int, total_rows: int | None, is_update: bool = False) -> None:
        self._rows = start_rows, total_rows
        is_small = is_update and total_rows is not None and total_rows - start_rows <= _FEW_ROWS
        self._shown = None if is_small else self._new_bar()

    @property
    def _bar(self) -> tqdm:
        if self._shown is None:
            self._shown = self._new_bar()
        return self._shown

    def _new_bar(self) -> tqdm:
        return tqdm(total=self._rows[1], initial=self._rows[0], unit=" rows", unit_scale=True)

    def on_step(self, step: Step, posterior: Callable[[], Posterior]) -> None:
        if self._shown is None:
            return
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

    def on_end(self, last: Callable[[], Posterior]) -> None:
        posterior = last()
        kind = "exact" if posterior.exact else "approximate"
        if self._shown is not None:
            self._shown.set_postfix_str(f"ESS {posterior.ess:,.0f}, {kind}", False)

    def close(self) -> None:
        if self._shown is not None:
            self._shown.close()
