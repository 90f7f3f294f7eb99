"""What a run's chains were started on, and starting them again on the same."""

from collections.abc import Sequence
from typing import NotRequired, TypedDict

import torch

from torchsmc.core.abilities import abilities_of
from torchsmc.core.model import Model
from torchsmc.core.space import Space
from torchsmc.data.batch import Batch, count_rows, take
from torchsmc.data.checksum import MODULUS, checksum
from torchsmc.density.checks import check_independence
from torchsmc.errors import DataError
from torchsmc.gibbs.rows import HeldRows
from torchsmc.kernels.compiler import compiled_in_steps_for
from torchsmc.runtime.devices import copied


class ChainOrigin(TypedDict):
    """Saved files hold these names."""

    num_rows: int
    #: Of the rows with their places. Empty if ranks shared them.
    checksum: str
    collapsed: bool
    #: Whether the chains are the model's own, and not torch chains.
    compiled: bool
    #: A row, by which a checkpoint recognises the likelihood. None if there is no `log_prob`.
    witness: Batch | None
    unordered_checksum: NotRequired[str]


def plan_origin(
    model: Model, rows: HeldRows, collapsed: bool | None, names_a_size: bool
) -> ChainOrigin:
    """Choose the kind of chain. `names_a_size` is whether the user gave batch sizes."""
    check_independence(Space(model), rows.example)
    abilities = abilities_of(model)
    has_torch_form = abilities.defined.sample_latents
    compiled = compiled_in_steps_for(abilities.anchor) or not has_torch_form
    if collapsed is None:
        path = abilities.compiled_chain
        prefers = path is not None and path.collapsed_by_default
        collapsed = prefers and compiled and not (names_a_size and has_torch_form)
    witness = copied(take(rows.example, slice(1)), "cpu") if abilities.defined.log_prob else None
    return {
        "num_rows": rows.num_rows,
        "checksum": "" if rows.is_shared else _digest(rows.batches),
        "collapsed": bool(collapsed),
        "compiled": compiled or bool(collapsed),
        "witness": witness,
    }


def require_same_rows(origin: ChainOrigin, rows: HeldRows) -> None:
    """Chains that ranks can share have no latent for a row, so they go on with any shares."""
    if rows.is_shared or not origin["checksum"]:
        is_same = rows.checksum == origin.get("unordered_checksum")
    else:
        is_same = _digest(rows.batches) == origin["checksum"]
    if rows.num_rows != origin["num_rows"] or not is_same:
        raise DataError(
            f"these {rows.num_rows:,} rows are not the {origin['num_rows']:,} that the chains were "
            "started on, in the same order",
            kind="other-rows",
            remedy="For other data, build a new sampler",
        )


def _digest(batches: Sequence[Batch]) -> str:
    """A checksum of the rows with their numbers, since each latent belongs to one place."""
    total = start = 0
    for batch in batches:
        stop = start + count_rows(batch)
        total, start = total + checksum((torch.arange(start, stop, device="cpu"), batch)), stop
    return f"{total % MODULUS:x}"
