"""Why a block of rows was not folded, in words."""

from torchsmc.data.batch import Batch, count_rows, leaves, take
from torchsmc.density.rows import Rows
from torchsmc.errors import brief
from torchsmc.smc.fold import Fold, Probes

# Searched for a row to name. More would cost as much as the fold.
_SEARCHED_ROWS = 4096


def why_unfolded(
    block: Rows, tried: Fold | None, probes: Probes, worst_error: float, taken: Fold | None
) -> str | None:
    """None if the fold was `taken`, and no row had to stay out of it for want of derivatives."""
    if tried is None or not tried.hint.is_finite():
        row = _without_derivatives(block, probes)
        example = "" if row is None else f", such as the one that holds {_values_of(row)}"
        return f"could not fold rows at which log_prob has no finite derivatives{example}"
    if taken is not None:
        return None
    if tried.error > worst_error:
        reason = f"a quadratic missed them by {tried.error:.2g} nats, and may by {worst_error:.2g}"
    elif tried.num_kept > block.num_rows / 2:
        reason = "most of them are far from quadratic over the posterior"
    else:
        reason = "they moved the posterior too far for one quadratic"
    return f"did not fold a block of {block.num_rows:,} rows, since {reason}"


def _without_derivatives(block: Rows, probes: Probes) -> Batch | None:
    if (batch := next(filter(count_rows, block.held), None)) is None:
        return None
    rows = take(batch, slice(_SEARCHED_ROWS))
    expansions = probes.expansions(block.context.space)

    def is_spoilt(some: Batch) -> bool:
        return not all(part.isfinite().all() for part in expansions.of(some).total(None, None))

    while (count := count_rows(rows)) > 1:
        first = take(rows, slice(count // 2))
        rows = first if is_spoilt(first) else take(rows, slice(count // 2, None))
    return rows if is_spoilt(rows) else None


def _values_of(row: Batch) -> str:
    parts = (leaf.to_dense().flatten()[:8].tolist() for leaf in leaves(row))
    return brief([[float(f"{value:.4g}") for value in part] for part in parts], 80)
