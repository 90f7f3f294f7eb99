"""What `fit`, `update`, `verify` and `summary` leave behind."""

import json
import math
from pathlib import Path

from torchsmc.errors import ArgumentError
from torchsmc.regression.design import design_of
from torchsmc.regression.fit import TableFit, lines_of, run_of
from torchsmc.regression.priors import describe_priors
from torchsmc.regression.summary import chain_diagnostics, coefficients


def save_and_print(
    result: TableFit,
    path: Path | None,
    updatable: bool | None,
    as_json: bool,
    interval: float = 0.95,
    exponentiate: bool = False,
) -> None:
    try:
        if path:
            result.save(path, updatable=updatable)
    finally:  # a full disk must not cost the user the result
        try:
            print(report(result, as_json, interval, exponentiate))
        except ArgumentError:  # nor must a fit that has nothing to exponentiate
            print(report(result, as_json, interval, False))
            raise


def report(result: TableFit, as_json: bool, interval: float, exponentiate: bool) -> str:
    if not as_json:
        return result.summary(interval, exponentiate=exponentiate)
    posterior, design, lines = result.posterior, design_of(result), lines_of(result, exponentiate)
    contents = {
        "rows": posterior.num_rows,
        "log_evidence": result.log_evidence,
        "coefficients": coefficients(lines, interval),
        "dropped": result.num_dropped,
        "family": design.family,
        "link": design.likelihood.link.name,
        "formula": design.formula,
        "target": design.target.name,
        "positive": design.positive,
        "classes": result.classes,
        "priors": describe_priors(design, run_of(result).priors),
        "references": design.references(),
        "groups": {grouping.name: grouping.num_levels for grouping in design.groupings},
        "diagnostics": chain_diagnostics(lines),
        "ess": result.named.ess,
        "exact": posterior.exact,
        "accesses": posterior.accesses,
        "notes": result.notes,
    }
    return json.dumps(_with_nulls(contents), indent=2, allow_nan=False)


def _with_nulls(value: object) -> object:
    """JSON has no NaN, which is the evidence of chains, and the R-hat of very short ones."""
    if isinstance(value, dict):
        return {key: _with_nulls(item) for key, item in value.items()}
    return None if isinstance(value, float) and not math.isfinite(value) else value
