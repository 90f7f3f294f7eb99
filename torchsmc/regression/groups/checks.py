"""Group terms that the rows cannot support, and levels that may not be what they seem."""

from collections.abc import Container, Iterator, Sequence

import numpy as np

from torchsmc.errors import DataError
from torchsmc.families.base import Family
from torchsmc.problems import Problem
from torchsmc.regression.coding import count_regressors
from torchsmc.regression.groups.blocks import EffectBlock
from torchsmc.regression.groups.groupings import Groupings
from torchsmc.regression.suspects import suspect_levels
from torchsmc.regression.variables import Variable
from torchsmc.tables.cells import Spelling, show

# Beyond this many, the correlations are over a thousand, and a mistake is likely. A judgement.
MAX_CORRELATED = 50
# The commonest levels, whose spelling is looked at. Not sensitive.
_INSPECTED = 200


def check_levels(groupings: Groupings, family: Family, num_rows: int) -> Iterator[Problem]:
    """Gives notes on what is doubtful, and raises for what is impossible."""
    for grouping in groupings:
        name = show([grouping.name])
        if grouping.num_levels == 1:
            raise DataError(
                f"the grouping {name} has only one level, {show(grouping.labels)}, in the usable "
                "rows",
                kind="one-level",
                parameter=grouping.name,
                remedy="Effects need two or more to vary between: leave out its group term",
            )
        cause = f"the grouping {name} has a level for every row ({num_rows:,})"
        if grouping.num_levels == num_rows and any(p.has_units for p in family.parameters[1:]):
            raise DataError(
                f"{cause}, so in a {family.name} fit its effects cannot be told from the "
                f"noise, {family.parameters[1].name}",
                kind="level-for-each-row",
                parameter=grouping.name,
                remedy="Leave out its group term, or group by a column whose values repeat",
            )
        if grouping.num_levels == num_rows and family.target in ("binary", "ranks"):
            cause += ". One class says little about an sd, so the prior shapes it"
            yield Problem("level-for-each-row", cause, parameter=grouping.name)


def check_slopes(
    blocks: Sequence[EffectBlock],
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
                    f"level of {name} cannot be told from the intercept",
                    kind="constant-slope",
                    parameter=features[term[0]].name,
                    remedy="Leave it out",
                )
        size = block.intercept + sum(count_regressors(features, block.terms, block.intercept))
        if size > (limit := MAX_CORRELATED if block.correlated else max_columns):
            raise DataError(
                f"each level of {name} would have {size:,} {'correlated ' * block.correlated}"
                f"effects, and the limit is {limit:,}",
                kind="too-many-effects",
                parameter=groupings[block.grouping].name,
                remedy="For a factor f within g, write (1 | g/f)",
            )


def suspect_groups(factor: Variable, spelling: Spelling) -> list[Problem]:
    labels, commonest = factor.levels or [], np.argsort(factor.counts)[-_INSPECTED:]
    counts = {labels[code]: factor.counts[code] for code in sorted(commonest.tolist())}
    return suspect_levels(factor.name, counts, spelling, may_be_rare=True)
