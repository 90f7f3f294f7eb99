"""Taking up a checkpoint, with messages in terms of files and flags."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from torchsmc.errors import CheckpointError, DataError
from torchsmc.runtime import storage
from torchsmc.smc.filter import ParticleFilter


@contextmanager
def resuming(sampler: ParticleFilter, options: Mapping[str, Any]) -> Iterator[list[str]]:
    """Load the `checkpoint` of `options` if it exists. Gives notes on the options it overrides."""
    path = options.get("checkpoint")
    if path is None or not os.path.exists(path):
        yield []
        return
    remedy = "To start afresh, delete it or choose another --checkpoint"
    try:
        saved = storage.read(path)
    except CheckpointError as error:
        raise CheckpointError(f"{error}. {remedy}") from None
    try:
        sampler.load_state_dict(saved)
    except CheckpointError as error:
        is_other_model = "different model" in str(error)
        cause = (
            "it was saved for other rows, columns, priors or family" if is_other_model else error
        )
        raise CheckpointError(f"cannot resume from {path}: {cause}. {remedy}") from error
    try:
        yield _overridden(saved["state"], options) if saved["state"] else []
    except DataError as error:
        raise DataError(
            f"cannot resume from {path}: it was saved for other rows or columns. Use the files "
            f"and flags that it was made with. {remedy}"
        ) from error


def _overridden(state: Mapping[str, Any], options: Mapping[str, Any]) -> list[str]:
    pairs = {
        "--particles": (len(state["cloud"]["positions"]), options.get("num_particles")),
        "--seed": (state["seed"], options.get("seed")),
    }
    return [
        f"resumed from {options['checkpoint']}, which has {flag} {saved}, and so ignored "
        f"{flag} {asked}. Delete it to start afresh"
        for flag, (saved, asked) in pairs.items()
        if asked not in (None, saved)
    ]
