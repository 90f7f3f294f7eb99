"""The filter's strategies for rows that carry state."""

from torchsmc.core.series import SeriesModel, is_noisy
from torchsmc.errors import ArgumentError
from torchsmc.rejuvenators import Rejuvenator
from torchsmc.rejuvenators.metropolis import may_intervene
from torchsmc.smc.series.carrying import CarryStates
from torchsmc.smc.series.nested import NestFilters
from torchsmc.smc.series.peaks import StartAtPeaks
from torchsmc.smc.strategy import Strategy
from torchsmc.smc.textbook import Textbook


def strategy_for(
    model: SeriesModel, rejuvenator: Rejuvenator, textbook: Textbook, surrogate: bool
) -> Strategy:
    if rejuvenator.needs != "log_density":
        raise ArgumentError(
            f"{type(rejuvenator).__name__} cannot move particles that carry states, since those "
            "must follow from the earlier rows",
            kind="rejuvenator-unsuited",
            parameter="rejuvenator",
            remedy="Use MetropolisHastings, or a move that needs only the log density",
        )
    if is_noisy(model):
        return NestFilters(0)
    seeks_peaks = surrogate and textbook.tempers and may_intervene(rejuvenator)
    return (StartAtPeaks if seeks_peaks else CarryStates)(textbook)
