"""The family and the encoding of the target, once its rows have been seen."""

import math
import re
from dataclasses import dataclass, replace

from torchsmc.errors import DataError
from torchsmc.regression.compile import Factor
from torchsmc.regression.families import FAMILIES
from torchsmc.regression.variables import Variable
from torchsmc.tables.cells import FALSE, TRUE, readings, show, tidy_level


@dataclass
class Target:
    """What a pass found. `variable` has the mean and sd, or the levels."""

    variable: Variable
    factor: Factor | None
    low: float
    high: float
    #: Of its first rows.
    median: float
    #: Its first few distinct values.
    values: set[float]
    is_whole: bool
    companion_mean: float


def choose_family(target: Target, notes: list[str]) -> str:
    if len(target.values) == 2 or target.factor:
        return "logistic"
    if target.is_whole and target.low >= 0:
        notes.append(
            f"fitted {target.variable.name!r} as linear. If it holds counts, consider "
            "--family poisson"
        )
    return "linear"


def encode_target(
    target: Target, family: str, chosen: str | None, has_constant: bool
) -> tuple[Variable, list[str], float]:
    """The variable as it is stored, the levels that count as 1, and the mean that it then has."""
    variable, kind = target.variable, FAMILIES[family].target
    name, mean, plain = variable.name, variable.centre, replace(variable, centre=0.0, scale=1.0)
    if variable.levels:
        if kind == "ranks":
            _check_ranked(variable, target.factor)
        if kind in ("ranks", "classes"):
            return variable, [], 0.0
        if kind != "binary":
            raise DataError(
                f"a {family} fit needs numbers, and {name!r} holds {show(variable.levels)}"
            )
        positive = _positive_levels(name, variable.levels, chosen)
        counts = dict(zip(variable.levels, variable.counts, strict=True))
        return variable, positive, sum(map(counts.__getitem__, positive)) / sum(variable.counts)
    if kind == "binary":
        if len(target.values) != 2:
            values = show(f"{value:g}" for value in sorted(target.values))
            raise DataError(
                f"a {family} fit needs two classes, and {name!r} holds {values}, ... Use "
                "--positive to set one against the rest, --missing, cbind(successes, failures) "
                "for counts of each, or another --family"
            )
        low, span = target.low, target.high - target.low
        stored = replace(variable, centre=low, scale=span)
        return stored, [tidy_level(str(target.high))], (mean - low) / span
    if family == "student" and has_constant:
        # Wild outliers drag the mean so far that float32 would lose the other rows' digits.
        return replace(variable, centre=target.median), [], (mean - target.median) / variable.scale
    if kind == "real":
        # Without a constant among the terms, the model could not undo a centring.
        scaled = replace(plain, scale=math.hypot(mean, variable.scale))
        return variable if has_constant else scaled, [], 0.0
    if kind in ("trials", "survival") and not (mean and target.companion_mean):
        absent = "events" if kind == "survival" else "failures" if mean else "successes"
        raise DataError(f"the usable rows have no {absent}")
    if kind == "trials":
        return plain, [], mean / (mean + target.companion_mean)
    return plain, [], mean / target.companion_mean if kind == "survival" else mean


def _check_ranked(variable: Variable, factor: Factor | None) -> None:
    """The alphabet would put High before Low, and every coefficient would be wrong."""
    levels = variable.levels or []
    are_numbers = all("." in readings(level) for level in levels)  # as `Levels.order` sorts them
    if factor and not factor.is_ranked and len(levels) > 2 and not are_numbers:
        raise DataError(
            f"an ordinal fit needs the order of {show(levels)}. Make {variable.name!r} an ordered "
            'category, or list them in the formula, as in C(y, levels=["low", "mid", "high"]) ~ x'
        )


def _positive_levels(name: str, levels: list[str], chosen: str | None) -> list[str]:
    words = [label.casefold() for label in levels]
    if chosen is not None:
        if (word := tidy_level(chosen).casefold()) not in words:
            raise DataError(f"--positive is {chosen!r}, but {name!r} holds {show(levels)}")
        return [levels[words.index(word)]]
    if set(words) <= TRUE | FALSE and set(words) & TRUE and set(words) & FALSE:
        return [label for label in levels if label.casefold() in TRUE]
    if len(levels) > 2:
        raise DataError(
            f"the target {name!r} has {len(levels)} classes: {show(levels)}. Use --missing for "
            "those that mean missing, --positive to set one against the rest, or --family "
            "multinomial or ordinal"
        )
    # "fire" and "not fire": the one without the negation is the event.
    return [levels[0] if re.match(r"(not?|non)\b|not?_", words[1]) else levels[1]]
