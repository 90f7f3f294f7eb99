"""Bayesian posteriors on massive data by sequential Monte Carlo."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:  # for editors and type checkers, which cannot follow `_HOMES`
    from torchsmc import data as data
    from torchsmc import models as models
    from torchsmc import rejuvenators as rejuvenators
    from torchsmc.core.latent import LatentModel as LatentModel
    from torchsmc.core.model import Model as Model
    from torchsmc.core.sequence import SequenceModel as SequenceModel
    from torchsmc.core.state_space.model import StateSpaceModel as StateSpaceModel
    from torchsmc.errors import CheckpointError as CheckpointError
    from torchsmc.errors import DataError as DataError
    from torchsmc.errors import InferenceError as InferenceError
    from torchsmc.errors import InferenceWarning as InferenceWarning
    from torchsmc.gibbs import GibbsSampler as GibbsSampler
    from torchsmc.regression.fit import TableFit as TableFit
    from torchsmc.regression.regress import regress as regress
    from torchsmc.regression.series.fit import SeriesFit as SeriesFit
    from torchsmc.results.loo.comparison import compare as compare
    from torchsmc.results.posterior import Posterior as Posterior
    from torchsmc.smc.filter import ParticleFilter as ParticleFilter

__version__ = "0.1.0"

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
    "SequenceModel": "core.sequence",
    "SeriesFit": "regression.series.fit",
    "StateSpaceModel": "core.state_space.model",
    "TableFit": "regression.fit",
    "compare": "results.loo.comparison",
    "regress": "regression.regress",
}
__all__ = [*_HOMES, "data", "models", "rejuvenators"]


def __getattr__(name: str) -> Any:
    if name in _SUBMODULES:
        return import_module(f"torchsmc.{name}")
    if name in _HOMES:
        return getattr(import_module(f"torchsmc.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'torchsmc' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*__all__, *_SUBMODULES})
