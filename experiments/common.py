"""Flags, tables and figures that all experiments share."""

import argparse
import os
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, TypeVar

import torch

from torchsmc.errors import import_extra
from torchsmc.runtime.devices import resolve_device

Result = TypeVar("Result")


def make_parser(doc: str | None, name: str, size: int, size_help: str) -> argparse.ArgumentParser:
    def device(text: str) -> torch.device:
        try:
            return resolve_device(text)
        except ValueError as error:
            raise argparse.ArgumentTypeError(str(error)) from None

    parser = argparse.ArgumentParser(description=doc)
    parser.add_argument("--device", type=device, default="cpu")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--size", type=int, default=size, help=f"{size_help} (default {size:,})")
    parser.add_argument(
        "--out", type=Path, default=Path("runs", name), help="folder for runs, tables and figures"
    )
    return parser


def add_data_flag(parser: argparse.ArgumentParser) -> None:
    folder = os.environ.get("TORCHSMC_DATA")
    parser.add_argument(
        "--data",
        type=Path,
        default=folder,
        required=folder is None,
        help="folder of public data sets (default $TORCHSMC_DATA)",
    )


def timed(function: Callable[..., Result], *args: Any, **kwargs: Any) -> tuple[Result, float]:
    start = _clock()
    result = function(*args, **kwargs)
    return result, _clock() - start


def _clock() -> float:
    if torch.cuda.is_initialized():  # a call returns before the GPU has done its work
        torch.cuda.synchronize()
    return time.perf_counter()


def report(path: Path, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print a Markdown table and write it to `path`."""

    def cell(value: Any) -> str:
        if isinstance(value, float):
            return f"{value:.4g}"
        return f"{value:,}" if type(value) is int else str(value)

    lines = [header, ["---"] * len(header), *rows]
    table = "".join(f"| {' | '.join(map(cell, line))} |\n" for line in lines)
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(table, encoding="utf-8")
    print(table, flush=True)


def new_figure(rows: int = 1, columns: int = 1) -> tuple[Any, Any]:
    """A matplotlib figure and its axes, made without pyplot so that no screen is needed."""
    figure = import_extra("matplotlib.figure", "plots").Figure(
        figsize=(min(4.5 * columns, 14), min(3.4 * rows, 11)), layout="constrained"
    )
    return figure, figure.subplots(rows, columns)


def save_figure(figure: Any, path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)
