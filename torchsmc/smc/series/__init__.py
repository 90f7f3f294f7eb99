"""The filter's strategies for rows that carry state."""

from torchsmc.core.series import SeriesModel
from torchsmc.errors import ArgumentError
from torchsmc.rejuvenators import Rejuvenator
from torchsmc.smc.series.carrying import CarryStates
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
    return CarryStates(textbook)
