"""Tables of numbers as text."""

import math
import unicodedata
from collections.abc import Sequence
from itertools import islice, product

import torch

from torchsmc.results.protocols import Fitted


class Text(str):
    """A string that a prompt or a notebook shows as it is."""

    def __repr__(self) -> str:
        return str(self)


def summarise(posterior: Fitted, tails: Sequence[float], max_rows: int) -> Text:
    bounds, means = posterior.quantile(tails), posterior.mean
    chains = {"r_hat": posterior.r_hat, "tau": posterior.autocorrelation_time}
    extras = {title: values for title, values in chains.items() if values}
    lines = [["", "mean", "sd", *(f"{100 * tail:.4g}%" for tail in tails), "mcse", *extras]]
    share = max(1, max_rows // len(means))
    is_long = sum(mean.numel() for mean in means.values()) > max_rows
    for name, mean in means.items():
        columns = [mean, posterior.stddev[name], *bounds[name], posterior.mcse[name]]
        columns += [extra.get(name, mean * math.nan) for extra in extras.values()]
        entries = torch.stack([column.flatten() for column in columns], 1)
        shown = entries[:share] if is_long else entries
        for label, row in zip(
            entry_names(name, mean.shape, len(shown)), shown.tolist(), strict=True
        ):
            numbers = [to_precision(value, row[1]) for value in row[:4]]
            label = label if label.isprintable() else repr(label)[1:-1]  # a table's text
            lines.append([label, *numbers, f"{row[4]:.2g}", *(f"{v:.3f}" for v in row[5:])])
        if len(shown) < len(entries):
            lines.append([f"({len(entries) - len(shown):,} more)", *[""] * len(columns)])
    return Text(f"{format_table(lines)}\n\n{footer(posterior)}")


def footer(posterior: Fitted) -> str:
    num_rows, accesses = posterior.num_rows, posterior.accesses
    parts = [count_of_rows(num_rows), f"ESS {posterior.ess:,.0f} of {len(posterior.log_weights):,}"]
    if "effective_rows" in posterior.info:
        parts[0] += f" discounted to {posterior.info['effective_rows']:,.5g}"
    if not math.isnan(posterior.log_evidence):
        error = posterior.info.get("evidence_error", 0)
        parts.append(
            f"log evidence {posterior.log_evidence:.2f}" + f" ± {error:.2g}" * (error > 0.1)
        )
    parts.append(f"{accesses:,} accesses ({accesses / max(num_rows, 1):,.2f} a row)")
    return ", ".join([*parts, "exact" if posterior.exact else "approximate"])


def count_of_rows(count: float) -> str:
    return "1 row" if count == 1 else f"{count:,.15g} rows"


def entry_names(name: str, shape: Sequence[int], most: int | None = None) -> list[str]:
    """`beta[0]`, `beta[1]`, ... in the order of `flatten`."""
    if not shape:
        return [name]
    indices = islice(product(*map(range, shape)), most)
    return [f"{name}[{','.join(map(str, index))}]" for index in indices]


def to_precision(value: float, scale: float) -> str:
    """`value`, down to the third significant digit of `scale`."""
    if not (math.isfinite(value) and math.isfinite(scale) and scale > 0):
        return f"{value:.4g}"
    decimals = 2 - math.floor(math.log10(scale))
    if -6 < decimals < 10:
        return f"{value:.{max(decimals, 0)}f}"
    digits = 3 + math.floor(math.log10(max(abs(value), scale))) - math.floor(math.log10(scale))
    return f"{value:.{min(digits, 16)}g}"


def format_table(lines: Sequence[Sequence[str]]) -> str:
    """The first column flush left and the rest flush right."""
    first, *widths = (max(map(_width, column)) for column in zip(*lines, strict=True))
    return "\n".join(
        "  ".join([name + " " * (first - _width(name)), *map(str.rjust, values, widths)])
        for name, *values in lines
    )


def _width(text: str) -> int:
    """Columns on a terminal: East Asian letters take two, and combining accents none."""
    wide = sum(unicodedata.east_asian_width(letter) in "WF" for letter in text)
    return len(text) + wide - sum(unicodedata.combining(letter) > 0 for letter in text)
