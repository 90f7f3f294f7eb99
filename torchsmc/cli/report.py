"""What `fit`, `update` and `verify` leave behind."""

import json
import math
from pathlib import Path

from torchsmc.regression.design import design_of
from torchsmc.regression.fit import TableFit, run_of
from torchsmc.regression.priors import describe_priors
from torchsmc.regression.summary import chain_diagnostics


def save_and_print(
    result: TableFit, path: Path | None, updatable: bool | None, as_json: bool
) -> None:
    try:
        if path:
            result.save(path, updatable=updatable)
    finally:  # a full disk must not cost the user the result
        print(_as_json(result) if as_json else result.summary())


def _as_json(result: TableFit) -> str:
    posterior, design = result.posterior, design_of(result)
    report = {
        "rows": posterior.num_rows,
        "log_evidence": result.log_evidence,
        "coefficients": result.coefficients,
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
        "diagnostics": chain_diagnostics(result.named),
        "ess": result.named.ess,
        "exact": posterior.exact,
        "accesses": posterior.accesses,
        "notes": result.notes,
    }
    return json.dumps(_with_nulls(report), indent=2, allow_nan=False)


def _with_nulls(value: object) -> object:
    """JSON has no NaN, which is the evidence of chains, and the R-hat of very short ones."""
    if isinstance(value, dict):
        return {key: _with_nulls(item) for key, item in value.items()}
    return None if isinstance(value, float) and not math.isfinite(value) else value
