"""An old name."""

from torchsmc.families.weibull import Weibull as Weibull
