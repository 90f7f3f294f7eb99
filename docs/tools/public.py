"""The public names, for the site's reference and for the tests that hold it complete."""

from importlib import import_module
from inspect import ismodule

MODULES = (
    "torchsmc",
    "torchsmc.models",
    "torchsmc.rejuvenators",
    "torchsmc.data",
    "torchsmc.plots",
    "torchsmc.theory",
)


def public_objects(module_name: str) -> dict[str, object]:
    module = import_module(module_name)
    objects = {name: getattr(module, name) for name in module.__all__}
    return {name: value for name, value in objects.items() if not ismodule(value)}
