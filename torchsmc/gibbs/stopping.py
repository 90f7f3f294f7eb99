"""When chains that run until they have mixed may stop."""

import math
from typing import NamedTuple

import torch

from torchsmc.core.model import Theta
from torchsmc.results import diagnostics
from torchsmc.results.summary import entry_names

# The advice of Vehtari et al. (2021).
MIN_ESS, MAX_R_HAT = 400, 1.01
#: Draws for each chain: before the first look, and at most.
FIRST_DRAWS, MAX_DRAWS = 100, 10_000
# Each look lengthens the run by a factor between these. Many small steps would let it stop on luck.
_LEAST_GROWTH, _MOST_GROWTH = 1.15, 2.0


class Mixing(NamedTuple):
    """The worst entries, by name."""

    slowest: str
    ess: float
    furthest: str
    r_hat: float

    @classmethod
    def of(cls, monitored: Theta) -> "Mixing":
        """`monitored` are `[chains, draws, ...]`."""
        names = [entry for k, v in monitored.items() for entry in entry_names(k, v.shape[2:])]
        draws = torch.cat([v.reshape(*v.shape[:2], -1) for v in monitored.values()], 2)
        times = diagnostics.autocorrelation_time(draws).maximum(diagnostics.bulk_time(draws))
        count = draws.shape[0] * draws.shape[1]
        time, slowest = times.nan_to_num(count).max(0)  # what has never moved has neither
        r_hat, furthest = diagnostics.r_hat(draws).nan_to_num(1.0, math.inf).max(0)
        ess = count / float(time)
        return cls(names[slowest], ess, names[furthest], float(r_hat))

    @property
    def is_enough(self) -> bool:
        return self.ess >= MIN_ESS and self.r_hat < MAX_R_HAT

    def next_goal(self, num_draws: int) -> int:
        """Both shortfalls shrink in proportion to the draws. The worst of many is partly luck."""
        shortfall = max(MIN_ESS / self.ess, (self.r_hat - 1) / (MAX_R_HAT - 1))
        growth = min(max(math.sqrt(shortfall), _LEAST_GROWTH), _MOST_GROWTH)
        return min(math.ceil(num_draws * growth), MAX_DRAWS)

    def warning(self) -> str:
        return (
            f"the chains stopped at the limit of {MAX_DRAWS:,} draws each before they had mixed, "
            f"so the posterior may be wrong: the least ESS is {self.ess:,.0f}, of {self.slowest}, "
            f"and the largest R-hat is {self.r_hat:.3f}, of {self.furthest}, where {MIN_ESS} and "
            f"{MAX_R_HAT} are wanted. Ask for more with num_draws, drop effects that the rows "
            "cannot tell apart, or give them tighter priors"
        )
