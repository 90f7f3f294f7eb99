"""An old name."""

from torchsmc.families import family_type, names

FAMILIES = {name: family_type(name) for name in names()}
