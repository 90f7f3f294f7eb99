"""Recognising the model that a saved file belongs to."""

from typing import Any

import torch

from torchsmc.data.batch import Batch, to_device
from torchsmc.devices import sampling_mode
from torchsmc.errors import CheckpointError
from torchsmc.model import Model
from torchsmc.space import Space


def fingerprint(model: Model, witness: Batch = None) -> dict[str, Any]:
    """The model's parameters and its values at fixed points, on the row `witness` if given."""
    space = Space(model)
    points = space.landmarks(3)
    with sampling_mode(model.device):
        values = {"prior": space.log_prior(points)}
        if witness is not None:
            row = model._prepare(to_device(witness, model.device))
            values["likelihood"] = model._log_likelihood(space.constrain(points), row)
    return {
        "class": type(model).__name__,
        "parameters": [[name, *block.shape] for name, block in space.blocks.items()],
        "settings": model._settings(),
        **{name: value.cpu() for name, value in values.items()},
    }


def check_fingerprint(saved: dict[str, Any], model: Model, witness: Batch = None) -> None:
    if saved["class"] == type(model).__name__:
        model._adopt(saved["settings"])
    found = fingerprint(model)
    # Settings that a later release adds do not lock out earlier files.
    found["settings"] = {name: found["settings"].get(name) for name in saved["settings"]}
    for aspect in ("class", "parameters", "settings"):
        if saved[aspect] != found[aspect]:
            raise CheckpointError(
                f"saved for a different model: its {aspect} {saved[aspect]}, "
                f"this model's {found[aspect]}"
            )
    found = fingerprint(model, witness)
    for aspect in ("prior", "likelihood"):
        if aspect in saved and not torch.allclose(saved[aspect], found[aspect], 1e-5, 1e-5, True):
            raise CheckpointError(f"saved for a different model: the {aspect} has changed")
