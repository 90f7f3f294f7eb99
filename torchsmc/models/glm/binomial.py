"""An old name."""

from torchsmc.families.binomial import Binomial as Binomial
