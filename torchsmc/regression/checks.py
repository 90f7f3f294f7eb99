"""Where the posterior is right for the model, but the model may mislead."""

import math
from collections.abc import Mapping
from dataclasses import replace

import torch

from torchsmc.regression.dataset import TableDataset
from torchsmc.results.posterior import Posterior
from torchsmc.tables.cells import show

# A posterior sd above this share of the prior's means that the prior gave a tenth of the precision.
VAGUE_SHARE = 0.3
# Rows that show whether counts vary too much. Not sensitive.
CHECKED_ROWS = 10_000
# Draws of group effects that give those rows' means. Not sensitive.
CHECKED_DRAWS = 100


def model_problems(posterior: Posterior, table: TableDataset, prior_scale: float) -> list[str]:
    problems, design = [], table._design
    sds = posterior.stddev["beta"].reshape(-1, design.num_features).amax(0).tolist()
    if names := [
        name
        for j, (name, sd) in enumerate(zip(table.names, sds, strict=False), 1)
        if sd > VAGUE_SHARE * prior_scale and j not in design.direct
    ]:
        problems.append(
            f"the rows say little about {show(names)}, so the prior shapes the result. Usual "
            "causes are a rare level, near-collinear columns or classes that separate perfectly"
        )
    if table.family in ("poisson", "binomial"):
        problems += _overdispersion(posterior, table)
    return problems


def _thinned(posterior: Posterior) -> Posterior:
    if posterior.joint is posterior:
        return posterior
    joint = posterior.joint
    kept = slice(None, None, max(1, len(joint.log_weights) // CHECKED_DRAWS))
    draws = {name: values[kept] for name, values in joint.draws.items()}
    return replace(joint, _draws=draws, log_weights=joint.log_weights[kept].log_softmax(0))


def _overdispersion(posterior: Posterior, table: TableDataset) -> list[str]:
    batch = table.read(slice(CHECKED_ROWS))
    parts = dict(batch if isinstance(batch, Mapping) else zip("xy", batch, strict=True))
    y, weights = parts.pop("y"), parts.pop("weights", torch.ones(len(parts["x"]), device="cpu"))
    mean = variance = _thinned(posterior).predict(parts if len(parts) > 1 else parts["x"]).cpu()
    if table.family == "binomial":
        y, mean, variance = y[:, 0], y.sum(1) * mean, y.sum(1) * mean * (1 - mean)
    dispersion = float((weights * (y - mean).square()).sum() / (weights * variance).sum())
    # Its sd is about √(2 / rows) for counts that are not mostly zero.
    if not dispersion > 1.5 + 4 * math.sqrt(2 / len(y)):
        return []
    is_poisson = table.family == "poisson"
    family = "Poisson" if is_poisson else "binomial"
    return [
        f"the counts vary {dispersion:,.1f} times as much as a {family} "
        f"model allows, so the sds are about {math.sqrt(dispersion):,.1f} times too small"
        + ". Try --family negative-binomial"
        * is_poisson
    ]
