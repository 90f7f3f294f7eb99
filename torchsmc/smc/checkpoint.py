"""A filter's state as plain data, and back."""

from typing import Any

from torchsmc.core.fingerprint import check_fingerprint, fingerprint
from torchsmc.core.model import Model
from torchsmc.data.batch import Batch, merge
from torchsmc.data.cursor import Cursor, Segment
from torchsmc.data.ledger import Ledger
from torchsmc.density.cloud import Cloud
from torchsmc.density.quadratic import Quadratic
from torchsmc.density.target import Geometry
from torchsmc.errors import CheckpointError
from torchsmc.problems import Problem, SavedProblem
from torchsmc.results.history import Step
from torchsmc.runtime import storage
from torchsmc.runtime.devices import copied
from torchsmc.runtime.ranks import Ranks
from torchsmc.smc.sample import Sample
from torchsmc.smc.state import Correction, Record, State, Surrogate

_KIND = "ParticleFilter"
# Fields that are stored as they are, side by side.
_OF_STATE = (
    "seed", "log_evidence", "evidence_variance", "num_rows", "reference", "smoothed", "finished",
)  # fmt: skip
_OF_RECORD = ("rejuvenations", "num_undefined")
# Before format 4 a warning was saved as its text. These are the ones that a run goes on to consult.
_KINDS_BY_TEXT = {
    "MetropolisHastings did not mix": "not-mixed",
    "the log evidence may be off": "unsure-evidence",
    "a search found another mode": "rival-mode",
}


def pack(state: State | None, model: Model, method: str, ranks: Ranks) -> dict[str, Any]:
    """All ranks call this together, and each gets the whole."""
    if state is None:
        return storage.stamp(_KIND, {"model": fingerprint(model), "method": method, "state": None})
    surrogate, record, corrected = state.surrogate, state.record, state.corrected
    sample = surrogate.sample
    shard = {
        "segments": [tuple(segment) for segment in state.cursor.segments],
        "checksum": f"{state.cursor.checksum:x}",
        "kept": surrogate.kept,
        "early_rows": surrogate.early_rows,
        "sample": sample and sample.batches,
        "witness": state.example_row,
    }
    shards = ranks.gather(copied(shard, "cpu"))
    contents = {
        **{name: getattr(state, name) for name in _OF_STATE},
        **{name: getattr(record, name) for name in _OF_RECORD},
        "cloud": vars(state.cloud),
        "num_kept": surrogate.num_kept,
        "drifted": surrogate.is_stale,
        "quadratic": surrogate.quadratic and vars(surrogate.quadratic),
        "corrected": corrected and (vars(corrected.cloud), *corrected[1:]),
        "geometry": state.mode and tuple(state.mode),
        "sample": sample and _pack_sample(sample),
        "ledger": vars(record.ledger),
        "history": [tuple(step) for step in record.history],
        "doubts": [(problem.saved(), count) for problem, count in record.warnings.items()],
    }
    return storage.stamp(
        _KIND,
        {
            "model": fingerprint(model, _example_row(shards)),
            "method": method,
            "state": copied(contents, "cpu"),
            "shards": shards,
        },
    )


def check_model(saved: dict[str, Any], model: Model) -> None:
    """Refuse another model. This one gets what trials had found out about it."""
    storage.check_stamp(saved, _KIND)
    check_fingerprint(saved["model"], model, _example_row(saved.get("shards", [])))


def unpack(saved: dict[str, Any], model: Model, method: str, ranks: Ranks) -> State | None:
    """What `check_model` has passed."""
    if saved["method"] != method:
        raise CheckpointError(
            f"saved by the {saved['method']} filter, and this is the {method} filter",
            kind="other-method",
            remedy="Build it with the same `surrogate` and kind of rejuvenator",
        )
    if saved["state"] is None:
        return None
    contents, shards = copied(saved["state"], model.device), saved["shards"]
    if len(shards) != ranks.size and ranks.size > 1:
        raise CheckpointError(
            f"saved by {len(shards)} ranks, so {ranks.size} cannot resume it", kind="other-ranks"
        )
    shards = copied(shards if ranks.size == 1 else [shards[ranks.rank]], model.device)
    # Format 1 has neither a geometry nor a sample, so its run goes on without them.
    corrected, geometry, sample = map(contents.get, ("corrected", "geometry", "sample"))
    surrogate = Surrogate(
        num_kept=contents["num_kept"],
        is_stale=contents["drifted"],
        kept=_joined_rows(shards, "kept"),
        early_rows=_joined_rows(shards, "early_rows"),
        quadratic=contents["quadratic"] and Quadratic(**contents["quadratic"]),
        sample=sample and _unpack_sample(sample, shards),
    )
    record = Record(
        **{name: contents[name] for name in _OF_RECORD},
        ledger=Ledger(**contents["ledger"]),
        history=tuple(Step(*step) for step in contents["history"]),
        warnings=_unpack_warnings(contents["doubts"]),
    )
    return State(
        **{name: contents[name] for name in _OF_STATE},
        cloud=Cloud(**contents["cloud"]),
        cursor=_joined_cursor(shards),
        example_row=_example_row(shards),
        record=record,
        course="follow-mode" if geometry else "carry-cloud",
        surrogate=surrogate,
        mode=geometry and Geometry(*geometry),
        corrected=corrected and Correction(Cloud(**corrected[0]), *corrected[1:]),
    )


def _unpack_warnings(saved: list[tuple[SavedProblem, int]] | dict[str, int]) -> dict[Problem, int]:
    if isinstance(saved, list):
        return {Problem.from_saved(problem): count for problem, count in saved}
    warnings = {}
    for text, count in saved.items():
        kinds = (kind for start, kind in _KINDS_BY_TEXT.items() if text.startswith(start))
        warnings[Problem(next(kinds, "saved"), text)] = count
    return warnings


def _pack_sample(sample: Sample) -> dict[str, Any]:
    return {
        "num_rows": sample.num_rows,
        "quadratics": list(map(vars, sample.quadratics)),
        "regions": [(num_rows, *geometry) for num_rows, geometry in sample.regions],
        "unexplained": sample.unexplained,
    }


def _unpack_sample(saved: dict[str, Any], shards: list[dict[str, Any]]) -> Sample:
    return Sample(
        _joined_rows(shards, "sample") or (),
        saved["num_rows"],
        tuple(Quadratic(**quadratic) for quadratic in saved["quadratics"]),
        tuple((num_rows, Geometry(*geometry)) for num_rows, *geometry in saved["regions"]),
        saved["unexplained"],
    )


def _joined_rows(shards: list[dict[str, Any]], name: str) -> tuple[Batch, ...] | None:
    if shards[0][name] is None:
        return None
    return tuple(merge(batch for shard in shards for batch in shard[name]))


def _joined_cursor(shards: list[dict[str, Any]]) -> Cursor:
    """One process takes over the shards of several as if they lay one after another."""
    cursor = Cursor(tuple(Segment(*segment) for shard in shards for segment in shard["segments"]))
    for shard in shards:
        cursor = cursor.summed(int(shard["checksum"], 16))
    if len(shards) > 1 and cursor.taken < cursor.size:
        raise CheckpointError(
            f"saved part-way by {len(shards)} ranks",
            kind="other-ranks",
            remedy="Resume it with as many",
        )
    return cursor


def _example_row(shards: list[dict[str, Any]]) -> Batch:
    return next((shard["witness"] for shard in shards if shard["witness"] is not None), None)
