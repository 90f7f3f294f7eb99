"""What to change in a formula or a family, for each kind of finding."""

import numpy as np

from torchsmc.families.base import Family
from torchsmc.problems import option
from torchsmc.regression.design import Design
from torchsmc.regression.formula.syntax import Node, as_written
from torchsmc.regression.suspects import ID_NAME
from torchsmc.results.checks.columns import SampledColumn
from torchsmc.results.checks.significance import Kind
from torchsmc.results.regressions import spread_parameter
from torchsmc.tables.cells import readings
from torchsmc.tables.output import printable

# Up to this many values are better off with a coefficient each than with a spline or an sd.
_FEW_VALUES = 5
_OUTLIERS = "Look for mistakes among the extreme rows, and for a column that the formula lacks"
_ROW_EFFECTS = "Number the rows in a column, say row, and add (1 | row) to the formula"
_LEVEL = (
    "Check that these rows come from the same source as the fitted ones, that the formula has an "
    "intercept, and that no prior holds it back"
)
# The rows above zero are no sample of a family that can give zeros.
_KEEP_ZEROS = (
    "Keep the zeros in the fit, since leaving them out biases the coefficients. A logistic fit of "
    "whether it is zero shows what they follow. A torchsmc.Model of your own can give them a "
    "chance of their own"
)
TWO_PARTS = (
    "Also fit whether it is above zero, as logistic on all the rows. The mean of a row is the "
    "product of the two predictions"
)


def remedy(design: Design, kind: Kind, column: SampledColumn | None = None) -> str:
    name, family = None, design.likelihood
    if column is not None:
        is_term = any(v.name == column.name and not v.kind for v in design.features)
        name = printable(column.name if is_term else as_written(Node("name", column.name)))
        if kind == "curve":
            return _for_curve(design, column, name)
        if kind == "grouping":
            return _for_grouping(design, column, name)
        name = _as_term(column, name)
    match kind:
        case "spread":
            return _for_spread(design, name)
        case "dispersion":
            return _for_dispersion(design)
        case "tails":
            return _for_tails(family)
        case "zeros" if family.wider:
            return f"Try {option('family', family.wider)}, which has more zeros. {_KEEP_ZEROS}"
    return _KEEP_ZEROS if kind == "zeros" else _LEVEL


def _for_dispersion(design: Design) -> str:
    family = design.likelihood
    if family.wider:
        return f"Try {option('family', family.wider)}"
    if family.target == "trials":
        return _ROW_EFFECTS
    widen = "Widen the coefficients' intervals by about that factor"
    if (spread := spread_parameter(family)) and not design.groupings:
        return f"{widen}. If a check shows what the spread follows, give {spread} terms for it"
    return f"{widen}, or look for a curve or a column that the formula lacks"


def _for_tails(family: Family) -> str:
    if family.target == "trials":
        return _ROW_EFFECTS
    if not family.heavier:
        return _OUTLIERS
    if family.is_discrete:
        return f"Try {option('family', family.heavier)}"
    return (
        f"If both tails are heavy, try the {family.heavier} family. With one long tail it would "
        "miss the mean: for a skewed amount above zero, try the gamma family"
    )


def _for_spread(design: Design, term: str | None) -> str:
    """With no `term`, it follows the prediction."""
    family = design.likelihood
    spread, also = spread_parameter(family), "A missing interaction can look the same"
    if design.groupings:
        return (
            f"With group terms, {spread} cannot have terms of its own, so take the intervals of "
            f"single rows as rough. {also}"
        )
    if term is None:
        return (
            f"Give {spread} the terms of the mean too, after '; {spread} ~' in the formula. {also}"
        )
    if spread in family.predicted:
        return f"Add {term} to the terms of {spread}. {also}"
    return f"Add '; {spread} ~ {term}' to the formula. {also}"


def _as_term(column: SampledColumn, name: str) -> str:
    """One that can follow any pattern along it."""
    if column.labels is None and column.levels.max() > _FEW_VALUES:
        return f"bs({name}, df=4)"
    return f"C({name})" if _is_number(column) else name


def _is_number(column: SampledColumn) -> bool:
    return column.labels is None or all(map(readings, column.labels[:20]))


def _for_grouping(design: Design, column: SampledColumn, name: str) -> str:
    is_number, family = _is_number(column), design.likelihood
    factor, group = f"C({name})" if is_number else name, f"(1 | {name})"
    is_used = column.name in design.columns(with_target=False)
    has_few = len(column.labels or np.unique(column.values)) <= _FEW_VALUES
    takes_groups = not (family.has_many_predictors or family.predicted)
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
