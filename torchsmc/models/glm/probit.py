"""An old name."""

from torchsmc.models.glm.named import ProbitRegression as ProbitRegression
