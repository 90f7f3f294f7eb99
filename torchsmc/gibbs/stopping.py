"""When chains that run until they have mixed may stop."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsmc.core.arguments import spelled
from torchsmc.core.model import Theta
from torchsmc.gibbs.chains import Chains
from torchsmc.gibbs.run import Run
from torchsmc.problems import Entry, Problem
from torchsmc.results import diagnostics
from torchsmc.runtime import repeatable

# The advice of Vehtari et al. (2021).
MIN_ESS, MAX_R_HAT = 400, 1.01
# An ESS of 400 leaves a Gaussian's sd with an error of 3.5%, and one with a long tail with more.
# That error may never settle, as with the sd of two levels, so a large ESS is enough by itself.
_MAX_SD_ERROR, _AMPLE_ESS = 0.04, 10 * MIN_ESS
#: Draws for each chain: before the first look, and at most.
FIRST_DRAWS, MAX_DRAWS = 100, 10_000
# Each look lengthens the run by a factor between these. Many small steps would let it stop on luck.
_LEAST_GROWTH, _MOST_GROWTH = 1.15, 2.0
# A chain was still on its way in if it began this many times as far out as any later draw is. For
# a Gaussian that is about 5 sds. A false alarm costs only time.
_STRAY = 1.5


class Mixing(NamedTuple):
    """The worst entries."""

    slowest: Entry
    ess: float
    furthest: Entry
    r_hat: float
    #: The largest Monte Carlo error of an sd, as a share of it.
    sd_error: float
    #: One that was still far out when the draws began. A few such draws inflate its sd, and R-hat
    #: and the ESS, which go by ranks, hardly notice.
    straggler: Entry | None

    @classmethod
    def of(cls, monitored: Theta) -> "Mixing":
        """`monitored` are `[chains, draws, ...]`."""
        names = [Entry(k, place) for k, v in monitored.items() for place in np.ndindex(v.shape[2:])]
        draws = torch.cat([v.reshape(*v.shape[:2], -1) for v in monitored.values()], 2)
        times = diagnostics.autocorrelation_time(draws).maximum(diagnostics.bulk_time(draws))
        count = draws.shape[0] * draws.shape[1]
        time, slowest = times.nan_to_num(count).max(0)  # what has never moved has neither
        r_hat, furthest = diagnostics.r_hat(draws).nan_to_num(1.0, math.inf).max(0)
        worst = names[slowest], count / float(time), names[furthest], float(r_hat)
        stragglers = (name for name, is_one in zip(names, _began_far(draws), strict=True) if is_one)
        return cls(*worst, _sd_error(draws), next(stragglers, None))

    @property
    def has_mixed(self) -> bool:
        return self.ess >= MIN_ESS and self.r_hat < MAX_R_HAT and not self.straggler

    @property
    def is_enough(self) -> bool:
        return self.has_mixed and (self.sd_error < _MAX_SD_ERROR or self.ess >= _AMPLE_ESS)

    def next_goal(self, num_draws: int) -> int:
        """Each shortfall shrinks in proportion to the draws. The worst of many is partly luck."""
        of_sds = min((self.sd_error / _MAX_SD_ERROR) ** 2, _AMPLE_ESS / self.ess)
        shortfall = max(MIN_ESS / self.ess, (self.r_hat - 1) / (MAX_R_HAT - 1), of_sds)
        growth = min(max(math.sqrt(shortfall), _LEAST_GROWTH), _MOST_GROWTH)
        return min(math.ceil(num_draws * growth), MAX_DRAWS)

    def problem(self) -> Problem:
        if self.straggler:
            drifting = " was still drifting after the burn-in, so the posterior may be wrong"
            return Problem(
                "still-drifting",
                (self.straggler, drifting),
                f"Raise {spelled('burn_in')}, or give it a tighter prior",
            )
        cause = (
            f"the chains stopped at the limit of {MAX_DRAWS:,} draws each before they had mixed, "
            f"so the posterior may be wrong: the least ESS is {self.ess:,.0f}, of ",
            self.slowest,
            f", and the largest R-hat is {self.r_hat:.3f}, of ",
            self.furthest,
            f", where {MIN_ESS} and {MAX_R_HAT} are wanted",
        )
        remedy = (
            f"Ask for more with {spelled('num_draws')}, drop effects that the rows cannot tell "
            "apart, or give them tighter priors"
        )
        return Problem("draw-limit", cause, remedy)


def run_until_mixed(run: Run, chains: Chains, sample: Callable[[int], None]) -> list[Problem]:
    """`sample` takes the run to so many draws. Gives a problem if the chains never mix."""
    run.goal = max(run.goal, FIRST_DRAWS)
    while True:
        sample(run.goal)
        mixing = Mixing.of(chains.monitored(run.joined_draws()))
        if mixing.is_enough:
            return []
        if mixing.straggler and run.num_made < MAX_DRAWS:
            run.drop_draws()
            run.goal = FIRST_DRAWS
        elif run.goal >= MAX_DRAWS:
            return [] if mixing.has_mixed else [mixing.problem()]
        else:
            run.goal = mixing.next_goal(run.goal)


def _sd_error(draws: Tensor) -> float:
    squares = ((draws - draws.mean((0, 1))) / draws.std((0, 1))).square()
    variances = squares.var((0, 1)) * diagnostics.autocorrelation_time(squares)
    return math.sqrt(variances.nan_to_num(0.0).max() / squares[..., 0].numel()) / 2


def _began_far(draws: Tensor) -> list[bool]:
    later = draws[:, draws.shape[1] // 2 :].flatten(0, 1)
    centre = repeatable.median(later)
    first, reach = ((each - centre).abs().amax(0) for each in (draws[:, 0], later))
    return (first > _STRAY * reach).tolist()
