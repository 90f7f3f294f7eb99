"""What `fit` and `update` leave behind."""

import json
import math
from pathlib import Path

from torchsmc.regression.fit import TableFit


def save_and_print(result: TableFit, path: Path | None, updatable: bool, as_json: bool) -> None:
    try:
        if path:
            result.save(path, updatable=updatable)
    finally:  # a full disk must not cost the user the result
        print(_as_json(result) if as_json else result.summary())


def _as_json(result: TableFit) -> str:
    posterior, design = result.posterior, result._design
    report = {
        "rows": posterior.num_rows,
        "log_evidence": result.log_evidence if math.isfinite(result.log_evidence) else None,
        "coefficients": result.coefficients,
        "dropped": result.num_dropped,
        "family": design.family,
        "formula": design.formula,
        "target": design.target.name,
        "positive": design.positive,
        "classes": result.classes,
        "priors": result._priors.describe(design, posterior.model),
        "references": design.references(),
        "ess": posterior.ess,
        "exact": posterior.exact,
        "accesses": posterior.accesses,
        "notes": result.notes,
    }
    return json.dumps(report, indent=2, allow_nan=False)
