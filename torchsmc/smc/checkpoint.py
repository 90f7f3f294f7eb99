"""A filter's state as plain data, and back."""

from dataclasses import replace
from typing import Any, TypedDict, cast

import torch
from torch import Tensor

from torchsmc.core.fingerprint import check_fingerprint, fingerprint
from torchsmc.core.labels import Exchangeable, Labelling, Relabellings, found_axes
from torchsmc.core.model import Model
from torchsmc.core.series import Carried
from torchsmc.core.space import Space
from torchsmc.data.batch import Batch, count_rows, merge
from torchsmc.data.cursor import Cursor, Segment
from torchsmc.data.ledger import Ledger
from torchsmc.density.cloud import Cloud
from torchsmc.density.quadratic import Quadratic
from torchsmc.density.target import Geometry
from torchsmc.errors import CheckpointError
from torchsmc.problems import Problem, SavedProblem
from torchsmc.results.history import Step
from torchsmc.runtime import records, storage
from torchsmc.runtime.devices import copied
from torchsmc.runtime.ranks import Ranks
from torchsmc.smc.hierarchy import Hierarchy
from torchsmc.smc.sample import Sample
from torchsmc.smc.state import Clause, Correction, CourseName, Held, Record, State, Surrogate

_KIND = "ParticleFilter"
# Before format 4 a warning was saved as its text. These are the ones that a run goes on to consult.
_KINDS_BY_TEXT = {
    "MetropolisHastings did not mix": "not-mixed",
    "the log evidence may be off": "unsure-evidence",
    "a search found another mode": "rival-mode",
}


#: The fields of a dataclass, by name.
_Fields = dict[str, Any]


class _Shard(TypedDict):
    """What differs between ranks."""

    segments: list[tuple[int, ...]]
    checksum: str
    kept: tuple[Batch, ...] | None
    early_rows: tuple[Batch, ...] | None
    #: From format 2.
    sample: tuple[tuple[Batch, Tensor], ...] | None
    witness: Batch
    #: From format 4.
    kept_weights: tuple[Tensor, ...] | None
    #: One process saves its series with the rest of the state.
    carried: _Fields | None


class _SavedSample(TypedDict):
    num_rows: int
    quadratics: list[_Fields]
    regions: list[tuple[int, Tensor, Tensor]]
    unexplained: float
    #: From format 4.
    is_spare: bool


class _SavedState(TypedDict):
    seed: int
    cloud: _Fields
    log_evidence: float
    evidence_variance: float
    num_rows: int
    reference: Tensor | None
    #: From format 4. The axes of each parameter, if the components are in a user's model.
    relabellings: dict[str, list[int]] | None
    smoothed: bool
    finished: bool
    #: A cloud's fields, and then the rest of a `Correction`.
    corrected: tuple[Any, ...] | None
    num_kept: int
    quadratic: _Fields | None
    drifted: bool
    #: These two from format 2. A run that has a geometry follows the mode.
    geometry: tuple[Tensor, ...] | None
    sample: _SavedSample | None
    #: From format 4.
    course: CourseName
    hierarchy: tuple[Tensor, ...] | None
    origin: tuple[Tensor, ...] | None
    ledger: _Fields
    history: list[tuple[Any, ...]]
    rejuvenations: int
    num_undefined: int
    #: Each with its count. Before format 4, by their text.
    doubts: list[tuple[SavedProblem, int]] | dict[str, int]
    #: From format 4.
    clauses: dict[str, tuple[str, bool]]
    held: tuple[int, float, tuple[float, ...]]
    peaks: Tensor | None
    forgotten: float
    dropped_steps: int
    carried: _Fields | None


def pack(state: State | None, model: Model, method: str, ranks: Ranks) -> dict[str, Any]:
    """All ranks call this together, and each gets the whole."""
    if state is None:
        return storage.stamp(_KIND, {"model": fingerprint(model), "method": method, "state": None})
    surrogate, record, corrected = state.surrogate, state.record, state.corrected
    sample = surrogate.sample
    shard = _Shard(
        segments=[tuple(segment) for segment in state.cursor.segments],
        checksum=f"{state.cursor.checksum:x}",
        kept=surrogate.kept,
        early_rows=surrogate.early_rows,
        sample=sample.batches if sample else None,
        witness=state.example_row,
        kept_weights=surrogate.kept_weights,
        carried=state.carried.saved() if state.carried and ranks.size > 1 else None,
    )
    shards = ranks.gather(copied(shard, "cpu"))
    contents = _SavedState(
        seed=state.seed,
        cloud=vars(state.cloud),
        log_evidence=state.log_evidence,
        evidence_variance=state.evidence_variance,
        num_rows=state.num_rows,
        reference=state.reference.reference if state.reference else None,
        relabellings=found_axes(state.reference),
        smoothed=state.smoothed,
        finished=state.finished,
        corrected=corrected and (vars(corrected.cloud), *corrected[1:]),
        num_kept=surrogate.num_kept,
        quadratic=vars(surrogate.quadratic) if surrogate.quadratic else None,
        drifted=surrogate.is_stale,
        course=state.course,
        hierarchy=state.hierarchy and tuple(state.hierarchy),
        geometry=state.mode,
        sample=_pack_sample(sample) if sample else None,
        origin=surrogate.origin,
        ledger=vars(record.ledger),
        history=list(record.history),
        dropped_steps=record.num_dropped,
        held=state.held,
        peaks=state.peaks,
        forgotten=state.forgotten,
        carried=state.carried.saved() if state.carried and ranks.size == 1 else None,
        rejuvenations=record.rejuvenations,
        num_undefined=record.num_undefined,
        doubts=[(problem.saved(), count) for problem, count in record.warnings.items()],
        clauses={topic: (text, is_slow) for topic, (text, is_slow) in record.clauses.items()},
    )
    return storage.stamp(
        _KIND,
        {
            "model": fingerprint(model, _example_row(shards)),
            "method": method,
            "state": copied(contents, "cpu"),
            "shards": records.packed(shards),
        },
    )


def check_model(saved: dict[str, Any], model: Model) -> None:
    """Refuse another model. This one gets what trials had found out about it."""
    storage.check_stamp(saved, _KIND)
    check_fingerprint(
        saved["model"], model, records.unpacked(_example_row(saved.get("shards", [])))
    )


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
    contents: _SavedState = copied(saved["state"], model.device)
    shards = copied(_dealt(records.unpacked(saved["shards"]), contents, ranks), model.device)
    record = Record(
        Ledger(**contents["ledger"]),
        tuple(Step(*step) for step in contents["history"]),
        contents.get("dropped_steps", 0),
        contents["rejuvenations"],
        contents["num_undefined"],
        _unpack_warnings(contents["doubts"]),
        {topic: Clause(*clause) for topic, clause in contents.get("clauses", {}).items()},
    )
    corrected, mode = contents["corrected"], contents.get("geometry")
    saved_series = [contents.get("carried"), *(shard.get("carried") for shard in shards)]
    series = [own for each in saved_series if (own := Carried.from_saved(each, model.device))]
    state = State(
        seed=contents["seed"],
        cloud=Cloud(**contents["cloud"]),
        log_evidence=contents["log_evidence"],
        evidence_variance=contents["evidence_variance"],
        reference=_unpack_labelling(contents, model),
        smoothed=contents["smoothed"],
        num_rows=contents["num_rows"],
        cursor=_joined_cursor(shards),
        example_row=_example_row(shards),
        record=record,
        course=contents.get("course", "follow-mode" if mode else "carry-cloud"),
        hierarchy=Hierarchy(*found) if (found := contents.get("hierarchy")) else None,
        surrogate=_unpack_surrogate(contents, shards),
        mode=Geometry(*mode) if mode else None,
        finished=contents["finished"],
        corrected=Correction(Cloud(**corrected[0]), *corrected[1:]) if corrected else None,
        held=Held(*contents.get("held", ())),
        peaks=contents.get("peaks"),
        forgotten=contents.get("forgotten", 0.0),
        carried=Carried.joined(series) if series[1:] else next(iter(series), None),
    )
    _wrap_angles(state, Space(model))
    return state


def _dealt(shards: list[_Shard], contents: _SavedState, ranks: Ranks) -> list[_Shard]:
    """This rank's. Once all rows are absorbed, it does not matter which rank keeps which."""
    if len(shards) != ranks.size:
        savers = f"{len(shards)} ranks" if shards[1:] else "one process"
        remedy = f"Go on with {savers}"
        if (cursor := _joined_cursor(shards)).taken < cursor.size:
            raise CheckpointError(f"saved part-way by {savers}", kind="other-ranks", remedy=remedy)
        if ranks.size > 1 and (contents.get("carried") or any(s.get("carried") for s in shards)):
            cause = f"saved by {savers}, and series cannot move between ranks"
            raise CheckpointError(cause, kind="other-ranks", remedy=remedy)
    none = {name: () if isinstance(part, tuple) else None for name, part in shards[0].items()}
    empty = cast(_Shard, none | {"segments": [], "checksum": "0", "witness": None})
    return shards[ranks.rank :: ranks.size] or [empty]


def _wrap_angles(state: State, space: Space) -> None:
    """Format 1 let an angle lie in any turn."""
    if all(block.middle is None for block in space.blocks.values()):
        return
    state.cloud = replace(state.cloud, positions=space.wrapped(state.cloud.positions))
    quadratic, origin = state.surrogate.quadratic, state.surrogate.origin
    if quadratic and origin:
        centre, mean = space.wrapped(torch.stack([quadratic.centre, origin.mean]))
        state.surrogate = replace(
            state.surrogate,
            quadratic=replace(quadratic, centre=centre),
            origin=Geometry(mean, origin.factor),
        )


def _unpack_labelling(contents: _SavedState, model: Model) -> Labelling | None:
    if (reference := contents["reference"]) is None:
        return None
    axes = contents.get("relabellings")
    return Labelling(Relabellings(axes) if axes else cast(Exchangeable, model), reference)


def _unpack_surrogate(contents: _SavedState, shards: list[_Shard]) -> Surrogate:
    quadratic, sample = contents["quadratic"], contents.get("sample")
    kept, weights = _joined([shard["kept"] for shard in shards]), None
    if len(shards) == 1:  # as they were, so that sums round as they would have
        kept, weights = shards[0]["kept"], shards[0].get("kept_weights")
    elif kept and shards[0].get("kept_weights") is not None:
        flat = torch.cat([each for shard in shards for each in shard["kept_weights"] or ()])
        weights = flat.split(list(map(count_rows, kept)))
    return Surrogate(
        kept=kept,
        kept_weights=weights,
        num_kept=contents["num_kept"],
        quadratic=Quadratic(**quadratic) if quadratic else None,
        origin=_unpack_origin(contents) if quadratic else None,
        sample=_unpack_sample(sample, shards) if sample else None,
        early_rows=_joined([shard["early_rows"] for shard in shards]),
        is_stale=contents["drifted"],
    )


def _unpack_origin(contents: _SavedState) -> Geometry:
    """Before format 4 only a sample recorded it. Failing that, drift counts from here on."""
    sample = contents.get("sample")
    known = contents.get("origin") or (sample["regions"][0][1:] if sample else None)
    known = known or contents.get("geometry")
    return Geometry(*known) if known else Geometry.of_cloud(Cloud(**contents["cloud"]))


def _unpack_warnings(saved: list[tuple[SavedProblem, int]] | dict[str, int]) -> dict[Problem, int]:
    if isinstance(saved, list):
        return {Problem.from_saved(problem): count for problem, count in saved}
    warnings = {}
    for text, count in saved.items():
        kinds = (kind for start, kind in _KINDS_BY_TEXT.items() if text.startswith(start))
        warnings[Problem(next(kinds, "saved"), text)] = count
    return warnings


def _pack_sample(sample: Sample) -> _SavedSample:
    return {
        "num_rows": sample.num_rows,
        "quadratics": list(map(vars, sample.quadratics)),
        "regions": [(num_rows, *geometry) for num_rows, geometry in sample.regions],
        "unexplained": sample.unexplained,
        "is_spare": sample.is_spare,
    }


def _unpack_sample(saved: _SavedSample, shards: list[_Shard]) -> Sample:
    return Sample(
        _joined([shard["sample"] for shard in shards]) or (),
        saved["num_rows"],
        tuple(Quadratic(**quadratic) for quadratic in saved["quadratics"]),
        tuple((num_rows, Geometry(*geometry)) for num_rows, *geometry in saved["regions"]),
        saved["unexplained"],
        saved.get("is_spare", False),
    )


def _joined(of_ranks: list[tuple[Batch, ...] | None]) -> tuple[Batch, ...] | None:
    if of_ranks[0] is None:
        return None
    return tuple(merge(batch for batches in of_ranks for batch in batches or ()))


def _joined_cursor(shards: list[_Shard]) -> Cursor:
    """One process takes over the shards of several as if they lay one after another."""
    cursor = Cursor(tuple(Segment(*segment) for shard in shards for segment in shard["segments"]))
    for shard in shards:
        cursor = cursor.summed(int(shard["checksum"], 16))
    return cursor


def _example_row(shards: list[_Shard]) -> Batch:
    return next((shard["witness"] for shard in shards if shard["witness"] is not None), None)
