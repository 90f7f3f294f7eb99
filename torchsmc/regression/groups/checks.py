"""Group terms that the rows cannot support, and levels that may not be what they seem."""

import re
from collections.abc import Container, Sequence

import numpy as np

from torchsmc.errors import DataError
from torchsmc.regression.coding import count_regressors
from torchsmc.regression.families import FAMILIES
from torchsmc.regression.groups.blocks import Block
from torchsmc.regression.groups.groupings import Groupings
from torchsmc.regression.suspects import suspect_levels
from torchsmc.regression.variables import Variable
from torchsmc.tables.cells import Spelling, show

# Beyond this many, the correlations are over a thousand, and a mistake is likely. A judgement.
MAX_CORRELATED = 50
# The commonest levels, whose spelling is looked at. Not sensitive.
_INSPECTED = 200
_ROUNDED = re.compile(r"\d[.,]\d+[eE]\+?\d\d")


def check_levels(groupings: Groupings, family: str, num_rows: int) -> list[str]:
    """Gives notes on what is doubtful, and raises for what is impossible."""
    notes, kind = [], FAMILIES[family].target
    for grouping in groupings:
        name = show([grouping.name])
        if grouping.num_levels == 1:
            raise DataError(
                f"the grouping {name} has only one level, {show(grouping.labels)}, in the usable "
                "rows. Effects need two or more to vary between: leave out its group term"
            )
        problem = f"the grouping {name} has a level for every row ({num_rows:,})"
        if grouping.num_levels == num_rows and kind == "real":
            raise DataError(
                f"{problem}, so in a {family} fit its effects cannot be told from the noise, "
                "sigma. Leave out its group term, or group by a column whose values repeat"
            )
        if grouping.num_levels == num_rows and kind in ("binary", "ranks"):
            notes.append(f"{problem}. One class says little about an sd, so the prior shapes it")
    return notes


def check_slopes(
    blocks: Sequence[Block],
    groupings: Groupings,
    features: Sequence[Variable],
    constant: Container[int],
    max_columns: int,
) -> None:
    """`constant` are the features that never vary."""
    for block in blocks:
        name = show([groupings[block.grouping].name])
        for term in block.terms:
            if block.intercept and all(i in constant for i in term):
                raise DataError(
                    f"{show(features[i].name for i in term)} never varies, so its slope for each "
                    f"level of {name} cannot be told from the intercept: leave it out"
                )
        size = block.intercept + sum(count_regressors(features, block.terms, block.intercept))
        if size > (limit := MAX_CORRELATED if block.correlated else max_columns):
            raise DataError(
                f"each level of {name} would have {size:,} {'correlated ' * block.correlated}"
                f"effects, and the limit is {limit:,}. For a factor f within g, write (1 | g/f)"
            )


def suspect_groups(factor: Variable, spelling: Spelling) -> list[str]:
    labels, commonest = factor.levels or [], np.argsort(factor.counts)[-_INSPECTED:]
    counts = {labels[code]: factor.counts[code] for code in sorted(commonest.tolist())}
    notes = suspect_levels(factor.name, counts, spelling, may_be_rare=True)
    if rounded := list(filter(_ROUNDED.fullmatch, counts)):
        notes.append(
            f"the grouping {factor.name!r} has levels like {rounded[0]!r}. If they are long IDs, "
            "rounding may have merged some: keep them as text or whole numbers"
        )
    return notes
