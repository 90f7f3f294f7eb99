"""Notes as warnings."""

from torchsmc.errors import warn as warn
