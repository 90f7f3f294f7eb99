"""The family and the encoding of the target, once its rows have been seen."""

import math
import re
from dataclasses import dataclass, replace

import torch

from torchsmc.errors import DataError
from torchsmc.families.ranges import family_for
from torchsmc.problems import Problem, option
from torchsmc.regression.compile import Categorical
from torchsmc.regression.left_side import Choice
from torchsmc.regression.variables import Variable
from torchsmc.tables.cells import FALSE, TRUE, readings, show, tidy_level

# In sds of the target. It only centres a wide prior.
_LEAST_MEAN = 0.01


@dataclass
class SeenTarget:
    """What a pass found. `variable` has the mean and sd, or the levels."""

    variable: Variable
    factor: Categorical | None
    low: float
    high: float
    #: Of its first rows.
    median: float
    #: Its first few distinct values.
    values: set[float]
    is_whole: bool
    companion_mean: float


def choose_family(target: SeenTarget, notes: list[Problem]) -> str:
    if len(target.values) == 2 or target.factor:
        return "logistic"
    if target.is_whole and target.low >= 0:
        name = target.variable.name
        remedy = f"If it holds counts, consider {option('family', 'poisson')}"
        notes.append(Problem("guessed-family", f"fitted {name!r} as linear", remedy, name))
    return "linear"


def encode_target(
    target: SeenTarget, choice: Choice, chosen: str | None, has_constant: bool
) -> tuple[Variable, list[str], float]:
    """The variable as it is stored, the levels that count as 1, and the mean that it then has."""
    variable, family, record = target.variable, choice.family, choice.kind
    name, mean, plain = variable.name, variable.centre, replace(variable, centre=0.0, scale=1.0)
    if variable.levels:
        if record.target == "ranks":
            _check_ranked(variable, target.factor)
        if record.target in ("ranks", "classes"):
            return variable, [], 0.0
        if record.target != "binary":
            cause = f"a {family} fit needs numbers, and {name!r} holds {show(variable.levels)}"
            raise DataError(cause, kind="target", parameter=name)
        positive = _positive_levels(name, variable.levels, chosen)
        counts = dict(zip(variable.levels, variable.counts, strict=True))
        return variable, positive, sum(map(counts.__getitem__, positive)) / sum(variable.counts)
    if record.target == "binary":
        if len(target.values) != 2:
            values = show(f"{value:g}" for value in sorted(target.values))
            ends = [target.low, target.high, *[0.5] * (not target.is_whole)]
            other = family_for(torch.tensor(ends, dtype=torch.float64, device="cpu"), record)
            raise DataError(
                f"a {family} fit needs two classes, and {name!r} holds {values} and more",
                kind="target",
                parameter=name,
                remedy=f"Use {option('positive')} to set one against the rest, "
                f"{option('missing')}, cbind(successes, failures) for counts of each, "
                f"{option('weights')} for the trials of a proportion, or {option('family', other)}",
            )
        low, span = target.low, target.high - target.low
        stored = replace(variable, centre=low, scale=span)
        return stored, [tidy_level(str(target.high))], (mean - low) / span
    if record.target in ("trials", "survival"):
        _require_both_kinds(target, record.target == "survival")
    if record.target == "measured":  # estimates that happen to agree must not narrow the priors
        variable = replace(variable, scale=math.hypot(variable.scale, target.companion_mean))
    if record.parameters[0].has_units:
        if not has_constant:  # without which the model could not undo a centring
            return replace(plain, scale=math.hypot(mean, variable.scale)), [], 0.0
        # Wild outliers drag the mean so far that float32 would lose the other rows' digits.
        centre = mean if record.is_log_concave else target.median
        return replace(variable, centre=centre), [], (mean - centre) / variable.scale
    if any(parameter.has_units for parameter in record.parameters):  # under a log link
        if target.high <= 0:
            cause = f"with {option('link', 'log')} the mean is above zero, and {name!r} never is"
            raise DataError(cause, kind="target", parameter=name, remedy="Leave the link out")
        # The noise can take the rows' mean to zero or below, which has no log.
        return replace(plain, scale=variable.scale), [], max(mean / variable.scale, _LEAST_MEAN)
    if record.target == "trials":
        return plain, [], mean / (target.companion_mean + mean)
    is_cut_short = record.target == "survival" and choice.addition in (None, "right-censored")
    return plain, [], mean / target.companion_mean if is_cut_short else mean


def _require_both_kinds(target: SeenTarget, is_survival: bool) -> None:
    has_some = is_survival or target.variable.centre
    if not (has_some and target.companion_mean):
        absent = "events" if is_survival else "failures" if has_some else "successes"
        cause = f"the usable rows have no {absent}"
        raise DataError(cause, kind="target", parameter=target.variable.name)


def _check_ranked(variable: Variable, factor: Categorical | None) -> None:
    """The alphabet would put High before Low, and every coefficient would be wrong."""
    levels = variable.levels or []
    are_numbers = all("." in readings(level) for level in levels)  # as `Levels.order` sorts them
    if factor and not factor.is_ranked and len(levels) > 2 and not are_numbers:
        raise DataError(
            f"an ordinal fit needs the order of {show(levels)}",
            kind="unranked",
            parameter=variable.name,
            remedy=f"Make {variable.name!r} an ordered category, or list them in the formula, "
            'as in C(y, levels=["low", "mid", "high"]) ~ x',
        )


def _positive_levels(name: str, levels: list[str], chosen: str | None) -> list[str]:
    words = [label.casefold() for label in levels]
    if chosen is not None:
        if (word := tidy_level(chosen).casefold()) not in words:
            cause = f"got {option('positive', chosen)}, but {name!r} holds {show(levels)}"
            raise DataError(cause, kind="unknown-level", parameter="positive")
        return [levels[words.index(word)]]
    if set(words) <= TRUE | FALSE and set(words) & TRUE and set(words) & FALSE:
        return [label for label in levels if label.casefold() in TRUE]
    if len(levels) > 2:
        raise DataError(
            f"the target {name!r} has {len(levels)} classes: {show(levels)}",
            kind="target",
            parameter=name,
            remedy=f"Use {option('missing')} for those that mean missing, {option('positive')} "
            f"to set one against the rest, or {option('family', 'multinomial')} or ordinal",
        )
    # "fire" and "not fire": the one without the negation is the event.
    return [levels[0] if re.match(r"(not?|non)\b|not?_", words[1]) else levels[1]]
