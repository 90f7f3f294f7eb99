"""A posterior as plain data, and back."""

from dataclasses import replace
from typing import Any

import torch

from torchsmc.core.fingerprint import check_fingerprint, fingerprint
from torchsmc.core.model import Model
from torchsmc.core.series import Carried
from torchsmc.data.ledger import Ledger
from torchsmc.errors import ArgumentTypeError
from torchsmc.results.history import Step
from torchsmc.results.mapping import NoModel
from torchsmc.results.parts import Parts
from torchsmc.runtime import storage
from torchsmc.runtime.devices import copied

_AS_THEY_ARE = ("log_evidence", "exact", "num_rows", "num_chains", "info", "inflation")
_TENSORS = ("draws", "log_weights", "r_hat", "autocorrelation_time")


def state_of(parts: Parts) -> dict[str, Any]:
    contents = {name: getattr(parts, name) for name in (*_AS_THEY_ARE, "checksum", "relabellings")}
    contents |= {name: copied(getattr(parts, name), "cpu") for name in (*_TENSORS, "moments")}
    contents["ledger"] = vars(parts.ledger.copy())
    contents["history"] = [tuple(step) for step in parts.history]
    # A million effects' diagnostics take long, and are computed again if they are wanted.
    joint = parts.joint and replace(parts.joint, r_hat=None, autocorrelation_time=None)
    contents["joint"] = joint and state_of(joint)
    contents["carried"] = parts.carried and parts.carried.saved()
    model = None if isinstance(parts.model, NoModel) else fingerprint(parts.model)
    return storage.stamp("Posterior", {"model": model, **contents})


def parts_from(state: dict[str, Any], model: Model | None) -> Parts:
    storage.check_stamp(state, "Posterior")
    if state["model"] is None:
        model = NoModel(model.device if model is not None else torch.device("cpu"))
    elif model is None:
        raise ArgumentTypeError(
            f"a file holds no code, so this posterior needs its model, a {state['model']['class']}",
            kind="no-model",
            parameter="model",
        )
    # A table's named draws were once saved with a bare `Model`, where they now have none.
    elif not (isinstance(model, NoModel) and state["model"]["class"] == Model.__name__):
        check_fingerprint(state["model"], model)
    return Parts(
        model,
        ledger=Ledger(**state["ledger"]),
        history=tuple(Step(*step) for step in state["history"]),
        # Formats 1 and 2 have none of these three.
        joint=state.get("joint") and parts_from(state["joint"], model),
        moments=copied(state.get("moments", {}), model.device),
        checksum=state.get("checksum"),
        relabellings=state.get("relabellings"),
        carried=Carried.from_saved(state.get("carried"), model.device),
        **{name: state[name] for name in _AS_THEY_ARE},
        **{name: copied(state[name], model.device) for name in _TENSORS},
    )
