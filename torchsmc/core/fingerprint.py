"""Recognising the model that a saved file belongs to."""

from typing import Final, NotRequired, TypedDict

import torch
from torch import Tensor

from torchsmc.core import evaluation
from torchsmc.core.abilities import Finding, abilities_of, note_finding, running
from torchsmc.core.model import Model, Settings
from torchsmc.core.protocols import PriorFromData
from torchsmc.core.space import Space
from torchsmc.data.batch import Batch, to_device
from torchsmc.data.frames import Levels
from torchsmc.errors import CheckpointError, brief
from torchsmc.runtime.supports import unguarded

# These are saved, as the rows that showed them may never be read again.
_FOUND_ON_ROWS: tuple[Finding, ...] = ("labels", "likelihood", "rows")


# Saved files hold these names. The tensors are values at fixed points, where there are any.
Fingerprint = TypedDict(
    "Fingerprint",
    {
        "class": str,
        "parameters": list[list[str | int]],
        "settings": Settings,
        "levels": NotRequired[Levels],
        "columns": NotRequired[list[list[str]]],
        "departures": NotRequired[list[Finding]],
        "prior": Tensor,
        "buffers": NotRequired[Tensor],
        "likelihood": NotRequired[Tensor],
    },
)
_EXACT: Final = ("class", "parameters", "settings")
_APPROXIMATE: Final = ("buffers", "prior", "likelihood")


def fingerprint(model: Model, example_row: Batch | None = None) -> Fingerprint:
    """The model's parameters and its values at fixed points, on the row `example_row` if given."""
    space = Space(model)
    points = space.landmarks(3)
    # Saved files hold these values, so they stay what the formulas give, even outside a support.
    with running(model), unguarded():
        abilities = abilities_of(model)
        found: Fingerprint = {
            "class": type(model).__name__,
            "parameters": [[name, *block.shape] for name, block in space.blocks.items()],
            "settings": abilities.settings(),
            "levels": dict(abilities.frame_categories),
            "columns": list(abilities.frame_orders),
            "departures": [each for each in _FOUND_ON_ROWS if each in abilities.departures],
            "prior": space.periodic_log_prior(points).cpu(),
        }
        if tensors := [t for t in model.state_dict().values() if isinstance(t, Tensor)]:
            found["buffers"] = torch.stack([_digest(tensor).cpu() for tensor in tensors])
        if example_row is not None:
            row = evaluation.prepared(model, to_device(example_row, model.device))
            theta = space.constrain(points)
            found["likelihood"] = evaluation.log_likelihood(model, theta, row).cpu()
    return found


def _digest(tensor: Tensor) -> Tensor:
    """A sum that depends on each entry's place, and survives a change of precision."""
    values = tensor.to_dense().double().flatten()
    return values @ torch.arange(1, len(values) + 1, device=values.device).double().sin()


def check_fingerprint(saved: Fingerprint, model: Model, example_row: Batch | None = None) -> None:
    if saved["class"] == type(model).__name__ and isinstance(model, PriorFromData):
        model.adopt(saved["settings"])
    found = fingerprint(model)
    # Settings that a later release adds do not lock out earlier files.
    found["settings"] = {name: found["settings"].get(name) for name in saved["settings"]}
    for aspect in _EXACT:
        if saved[aspect] != found[aspect]:
            raise CheckpointError(
                f"saved for a different model: its {aspect} {brief(saved[aspect])}, "
                f"this model's {brief(found[aspect])}",
                kind="other-model",
            )
    if changed := changed_values(saved, fingerprint(model, example_row)):
        raise CheckpointError(
            f"saved for a different model: its {changed} changed", kind="other-model"
        )
    abilities_of(model).frame_categories.update(saved.get("levels", {}))
    orders = abilities_of(model).frame_orders
    orders.extend([order for order in saved.get("columns", ()) if order not in orders])
    for finding in _FOUND_ON_ROWS:
        if finding in saved.get("departures", ()):
            note_finding(model, finding)


def changed_values(before: Fingerprint, now: Fingerprint) -> str | None:
    for aspect in (name for name in _APPROXIMATE if name in before):
        old, new = before[aspect], now.get(aspect)
        if not isinstance(new, Tensor):
            return aspect
        if old.shape != new.shape or not torch.allclose(old, new, 1e-5, 1e-5, True):
            return aspect
    return None
