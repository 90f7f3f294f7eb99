"""Bayesian posteriors on massive data by sequential Monte Carlo."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torchsmc import data, models, rejuvenators
    from torchsmc.core.latent import LatentModel
    from torchsmc.core.model import Model
    from torchsmc.errors import CheckpointError, DataError, InferenceError, InferenceWarning
    from torchsmc.gibbs import GibbsSampler
    from torchsmc.regression.fit import TableFit
    from torchsmc.results.posterior import Posterior
    from torchsmc.smc.filter import ParticleFilter

__version__ = "0.1.0"
__all__ = [
    "CheckpointError",
    "DataError",
    "GibbsSampler",
    "InferenceError",
    "InferenceWarning",
    "LatentModel",
    "Model",
    "ParticleFilter",
    "Posterior",
    "TableFit",
    "data",
    "models",
    "rejuvenators",
]

# Names load on first use, so that `torchsmc --help` does not wait for torch.
_SUBMODULES = ("data", "models", "plots", "rejuvenators", "theory")
_HOMES = {
    "CheckpointError": "errors",
    "DataError": "errors",
    "GibbsSampler": "gibbs",
    "InferenceError": "errors",
    "InferenceWarning": "errors",
    "LatentModel": "core.latent",
    "Model": "core.model",
    "ParticleFilter": "smc.filter",
    "Posterior": "results.posterior",
    "TableFit": "regression.fit",
}


def __getattr__(name: str) -> Any:
    if name in _SUBMODULES:
        return import_module(f"torchsmc.{name}")
    if name in _HOMES:
        return getattr(import_module(f"torchsmc.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'torchsmc' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*__all__, *_SUBMODULES})
