"""Moves that restore a cloud's diversity after resampling."""

from torchsmc.rejuvenators.base import Move, Rejuvenator
from torchsmc.rejuvenators.gibbs import AdaptiveBatchGibbs
from torchsmc.rejuvenators.metropolis import MetropolisHastings
from torchsmc.rejuvenators.shrinkage import KernelShrinkage

__all__ = [
    "AdaptiveBatchGibbs",
    "KernelShrinkage",
    "MetropolisHastings",
    "Move",
    "Rejuvenator",
]
