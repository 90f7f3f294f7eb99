"""What to change in a formula or a family, for each kind of finding."""

import numpy as np

from torchsmc.regression.design import Design
from torchsmc.regression.formula.syntax import Node, as_written
from torchsmc.regression.suspects import ID_NAME
from torchsmc.results.checks.discrepancies import SampledColumn
from torchsmc.tables.cells import readings
from torchsmc.tables.output import printable

# Up to this many values are better off with a coefficient each than with a spline or an sd.
_FEW_VALUES = 5
_OUTLIERS = "Look for mistakes among the extreme rows, and for a column that the formula lacks"
_SEPARATE_ZEROS = "fit whether it is zero as logistic, and the other rows apart"
_ROW_EFFECTS = "Number the rows in a column, say row, and add (1 | row) to the formula"
_BY_FAMILY = {
    ("dispersion", "poisson"): "Try the negative-binomial family",
    ("dispersion", "binomial"): _ROW_EFFECTS,
    ("tails", "poisson"): "Try the negative-binomial family",
    ("tails", "binomial"): _ROW_EFFECTS,
    (
        "tails",
        "linear",
    ): "Try the student family, or for a skewed amount its log or the gamma family",
    ("tails", "gamma"): "Try its log, with the linear or the student family",
    ("zeros", "poisson"): f"Try the negative-binomial family. If they remain, {_SEPARATE_ZEROS}",
}
_BY_KIND = {
    "level": "Check that these rows come from the same source as the fitted ones, that the "
    "formula has an intercept, and that no prior holds it back",
    "dispersion": _OUTLIERS,
    "tails": _OUTLIERS,
    "zeros": f"If the zeros have a cause of their own, {_SEPARATE_ZEROS}",
}


def remedy(design: Design, kind: str, column: SampledColumn | None) -> str:
    if column is None:
        return _BY_FAMILY.get((kind, design.family), _BY_KIND[kind])
    is_term = any(v.name == column.name and not v.kind for v in design.features)
    name = printable(column.name if is_term else as_written(Node("name", column.name)))
    if kind == "curve":
        return _for_curve(design, column, name)
    return _for_grouping(design, column, name)


def _for_grouping(design: Design, column: SampledColumn, name: str) -> str:
    is_number = column.labels is None or all(map(readings, column.labels[:20]))
    factor, group = f"C({name})" if is_number else name, f"(1 | {name})"
    is_used = column.name in design.columns(with_target=False)
    has_few = len(column.labels or np.unique(column.values)) <= _FEW_VALUES
    takes_groups = design.family != "multinomial"
    text = f"Add {group if takes_groups and not has_few else factor} to the formula"
    if not is_used:
        text += ", unless it is known only after the outcome"
    if has_few and takes_groups:
        text += f". It has too few levels to need {group}"
    if is_number and not (is_used or has_few or ID_NAME.fullmatch(column.name)):
        text += f". If it is a quantity, add {name} or bs({name}, df=5)"
    return text


def _for_curve(design: Design, column: SampledColumn, name: str) -> str:
    bases = [v.basis for v in design.features if v.basis and column.name in v.columns]
    size = max([5, *(2 * basis.size for basis in bases)])
    if column.levels.max() < size + 1:
        return f"Its effect is nonlinear: try C({name}) in the formula"
    text = (
        f"Its effect is {'more ' * (size > 5)}nonlinear: try bs({name}, df={size}) in the formula"
    )
    could_be_codes = column.may_group and int(column.levels.max()) < 20
    return text + f", or (1 | {name}) if its values are codes" * could_be_codes
