"""What to change in a formula or a family, for each kind of finding."""

import numpy as np

from torchsmc import families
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

# Up to this many values are better off with a coefficient each than with a smooth or an sd.
_FEW_VALUES = 5
_USUAL_KNOTS = 10
_OUTLIERS = "Look for mistakes among the extreme rows, and for a column that the formula lacks"
_LEVEL = (
    "Check that these rows come from the same source as the fitted ones, that the formula has an "
    "intercept, and that no prior holds it back"
)
# The rows above zero are no sample of a family that can give zeros.
_KEEP_ZEROS = "Keep the zeros in the fit, since leaving them out biases the coefficients"
_MORE_NOISE = "If the rows differ by more than their errors, write se(error, sigma=TRUE)"


def remedy(
    design: Design,
    kind: Kind,
    column: SampledColumn | None = None,
    is_straight: bool = False,
    y: np.ndarray | None = None,
) -> str:
    """`y` is a sample of the target, which a finding of too many zeros needs."""
    term, family = None, design.likelihood
    if column is not None:
        is_term = any(v.name == column.name and not v.kind for v in design.features)
        name = printable(column.name if is_term else as_written(Node("name", column.name)))
        if kind == "curve":
            return _for_curve(design, column, name)
        if kind == "grouping":
            return _for_grouping(design, column, name)
        parameter = "zero" if kind == "zeros" else spread_parameter(family)
        term = _as_term(design, parameter, column, name, is_straight)
    match kind:
        case "spread" | "dispersion" | "tails" if design.addition == "se":
            return _MORE_NOISE
        case "spread":
            return _for_spread(family, term)
        case "dispersion":
            return _for_dispersion(family)
        case "tails":
            return _for_tails(family)
        case "zeros" if column and term:
            return _adding(family, "zero", term) + _unless_later(design, column)
        case "zeros":
            return _for_zeros(family, y)
    return _LEVEL


def for_unused_zeros(family: Family) -> str:
    """Where the family cannot give any."""
    if (hurdle := f"hurdle-{family.name}") in families.names() and family.target == "number":
        return f"Try {option('family', hurdle)}, which takes the zeros too"
    return (
        "Also fit whether it is above zero, as logistic on all the rows. The mean of a row is the "
        "product of the two predictions"
    )


def _for_zeros(family: Family, y: np.ndarray | None) -> str:
    if (inflated := f"zero-inflated-{family.name}") in families.names():
        return f"Try {option('family', inflated)}. {_KEEP_ZEROS}"
    if family.target == "trials" and family.wider:
        return f"Try {option('family', family.wider)}, which has more zeros. {_KEEP_ZEROS}"
    if family.target != "number" or y is None or (y < 0).any():
        return f"{_KEEP_ZEROS}. A logistic fit of whether it is zero shows what they follow"
    if (y == y.round()).all():
        return f"Try {option('family', 'zero-inflated-negative-binomial')}. {_KEEP_ZEROS}"
    floor = '. If zero is a floor that hides lower values, write Surv(y, y > 0, type="left")'
    return f"Try {option('family', 'hurdle-gamma')}{floor * bool(family.additions)}. {_KEEP_ZEROS}"


def _for_dispersion(family: Family) -> str:
    if family.wider:
        text, inflated = f"Try {option('family', family.wider)}", f"zero-inflated-{family.name}"
        return text + f", or {inflated} if zeros are the cause" * (inflated in families.names())
    widen = "Widen the coefficients' intervals by about that factor"
    if spread := spread_parameter(family):
        return f"{widen}. If a check shows what the spread follows, give {spread} terms for it"
    return f"{widen}, or look for a curve or a column that the formula lacks"


def _for_tails(family: Family) -> str:
    if not family.heavier:
        return _OUTLIERS
    if not family.has_units:
        return f"Try {option('family', family.heavier)}"
    return (
        f"If both tails are heavy, try the {family.heavier} family. With one long tail it would "
        "miss the mean: for a skewed amount above zero, try the gamma or lognormal family"
    )


def _for_spread(family: Family, term: str | None) -> str:
    """With no `term`, it follows the prediction."""
    spread, also = spread_parameter(family), "A missing interaction can look the same"
    if term is None:
        return (
            f"Give {spread} the terms of the mean too, after '; {spread} ~' in the formula. {also}"
        )
    return f"{_adding(family, spread, term)}. {also}"


def _adding(family: Family, parameter: str | None, term: str) -> str:
    if parameter in family.predicted:
        return f"Add {term} to the terms of {parameter}"
    return f"Add '; {parameter} ~ {term}' to the formula"


def _as_term(
    design: Design, parameter: str | None, column: SampledColumn, name: str, is_straight: bool
) -> str:
    """The plainest that can follow the pattern, and that the parameter does not have yet."""
    own = [p for p in design.predictors[1:] if p.parameter == parameter]
    used = (design.features[i] for p in own for term in (*p.products, *p.others) for i in term)
    if is_straight and not any(column.name in variable.columns for variable in used):
        return name
    if column.levels.max() > _FEW_VALUES:
        return f"s({name})" if column.labels is None else f"(1 | {name})"
    return f"C({name})" if _is_number(column) else name


def _is_number(column: SampledColumn) -> bool:
    return column.labels is None or all(map(readings, column.labels[:20]))


def _unless_later(design: Design, column: SampledColumn) -> str:
    is_used = column.name in design.columns(with_target=False)
    return "" if is_used else ", unless it is known only after the outcome"


def _for_grouping(design: Design, column: SampledColumn, name: str) -> str:
    is_number = _is_number(column)
    factor, group = f"C({name})" if is_number else name, f"(1 | {name})"
    is_used = column.name in design.columns(with_target=False)
    has_few = len(column.labels or np.unique(column.values)) <= _FEW_VALUES
    text = f"Add {factor if has_few else group} to the formula"
    text += _unless_later(design, column)
    if has_few:
        text += f". It has too few levels to need {group}"
    if is_number and not (is_used or has_few or ID_NAME.fullmatch(column.name)):
        text += f". If it is a quantity, add {name} or s({name})"
    return text


def _for_curve(design: Design, column: SampledColumn, name: str) -> str:
    bases = [v.basis for v in design.features if v.basis and column.name in v.columns]
    size = max([0, *(2 * basis.size + 4 for basis in bases)])
    if column.levels.max() < max(size, _FEW_VALUES + 1):
        return f"Its effect is nonlinear: try C({name}) in the formula"
    smooth = f"s({name}, k={size})" if size > _USUAL_KNOTS else f"s({name})"
    text = f"Its effect is {'more ' * bool(bases)}nonlinear: try {smooth} in the formula"
    could_be_codes = column.may_group and int(column.levels.max()) < 20
    return text + f", or (1 | {name}) if its values are codes" * could_be_codes
