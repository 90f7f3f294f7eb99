"""How a fit went, in words: `info["method"]`, and the reasons that a slow fit gives as it runs."""

from torchsmc.core.abilities import abilities_of
from torchsmc.core.model import Model
from torchsmc.smc.settings import Settings
from torchsmc.smc.state import Clause, Record, State
from torchsmc.smc.step import HEAD_ROWS

# Clauses on other topics follow these, in the order in which they were first made.
_ORDER = ("model", "course", "modes", "rows", "fold", "moves", "correction")
# With a larger share of the rows kept, moves cost more than the passes that fold. A judgement.
_MANY_KEPT = 1 / 8


def describe(state: State, settings: Settings) -> str:
    sentence = "; ".join(clause.text for clause in clauses(state, settings).values())
    return f"{sentence[0].upper()}{sentence[1:]}."


def clauses(state: State, settings: Settings) -> dict[str, Clause]:
    """By topic. What the state itself shows, unless `Record.explain` has said better."""
    move = type(settings.rejuvenator).__name__
    shown = _of_default_fit(state) if settings.strategy.folds else _of_textbook(state, move)
    if state.carried:
        shown = _of_series(state, move)
    found = shown | state.record.clauses
    return {topic: found[topic] for topic in (*_ORDER, *found) if topic in found}


def explain_trace(record: Record, model: Model) -> None:
    """A trace lasts for one run, so what came of it goes on record."""
    abilities = abilities_of(model)
    if not abilities.has_users_likelihood:
        return
    if abilities.why_untraced:
        text = f"called log_prob as it is written, untraced, since {abilities.why_untraced}"
        record.explain("model", text, is_slow=True)
    elif abilities.form is not None:
        record.explain("model", "traced log_prob")


def _of_textbook(state: State, rejuvenator: str) -> dict[str, Clause]:
    found = {"course": Clause("ran the textbook filter, which folds no rows")}
    if state.smoothed:
        found["moves"] = Clause(f"moved the particles by {rejuvenator}, which reads no old rows")
    elif state.record.rejuvenations:
        text = f"moved the particles by {rejuvenator}, which reads the earlier rows again each time"
        found["moves"] = Clause(text, is_slow=True)
    return found


def _of_series(state: State, rejuvenator: str) -> dict[str, Clause]:
    kept, total = state.surrogate.num_kept, state.num_rows
    rows = f"kept all {total:,} rows, which each move by {rejuvenator} scans again"
    if kept < total:
        rows = f"kept {kept:,} rows for its moves, and folded {total - kept:,} into a quadratic"
    return {"course": Clause("carried the particles from the prior"), "rows": Clause(rows)}


def _of_default_fit(state: State) -> dict[str, Clause]:
    if state.course == "follow-mode":
        found = {"course": Clause("followed the mode by Newton's method")}
    elif state.course == "follow-peak":
        found = {"course": Clause("climbed in search of the posterior's peaks", is_slow=True)}
    elif state.course == "run-chains":
        why = "some are scales of others" if state.hierarchy else "they are too many for weights"
        text = f"drew the parameters from a few Hamiltonian chains, since {why}"
        found = {"course": Clause(text, is_slow=True)}
    else:
        text = "carried the particles from the prior"
        found = {"course": Clause(text, is_slow=True)}
    if state.num_rows:
        found["rows"] = _of_rows(state)
    if state.forgotten:
        weight = f"{state.effective_rows:,.5g}"
        found["discount"] = Clause(f"discounted the rows to a weight of {weight}")
    if corrected := _of_correction(state):
        found["correction"] = Clause(corrected)
    return found


def _of_rows(state: State) -> Clause:
    surrogate, total = state.surrogate, state.num_rows
    kept = surrogate.num_kept
    if surrogate.kept is None:
        text = "read the rows again for each move, since they could be neither folded nor held"
        return Clause(text, is_slow=True)
    if surrogate.quadratic is None:
        if kept < total and surrogate.kept_weights is None:
            return Clause(f"condensed {total:,} rows to their sufficient statistics")
        return Clause(f"kept all {total:,} rows in memory, and folded none", total > HEAD_ROWS)
    if not kept:
        return Clause(f"folded all {total:,} rows into a quadratic")
    text = f"folded {total - kept:,} rows into a quadratic, and kept {kept:,} that are far from one"
    if state.held.num_rows:
        text = (
            f"folded {total - kept:,} rows into a quadratic, and holds {kept:,} for the next fold"
        )
    return Clause(text, is_slow=kept > _MANY_KEPT * total)


def _of_correction(state: State) -> str | None:
    corrected = state.corrected
    if state.surrogate.quadratic is None:
        return None
    if corrected and corrected.sample_rows:
        return f"corrected the quadratic by a sample of {corrected.sample_rows:,} rows"
    if corrected and corrected.exact:
        return "corrected the quadratic by all the rows"
    return "left the quadratic uncorrected" if state.finished else None
