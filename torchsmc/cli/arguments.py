"""What the subcommands make of the flags that they share."""

from argparse import Namespace
from dataclasses import replace
from typing import Any

from torchsmc.errors import CheckpointError
from torchsmc.regression.fit import TableFit
from torchsmc.runtime.devices import resolve_device
from torchsmc.tables.options import READING_OPTIONS


def reading_options(arguments: Namespace) -> dict[str, Any]:
    return {name: getattr(arguments, name) for name in READING_OPTIONS}


def load_fit(arguments: Namespace) -> TableFit:
    try:
        return TableFit.load(arguments.fit, resolve_device(arguments.device))
    except CheckpointError as error:
        remedy = error.remedy or "FIT is the file from `torchsmc fit --out`"
        raise CheckpointError(replace(error.problem, remedy=remedy)) from None
