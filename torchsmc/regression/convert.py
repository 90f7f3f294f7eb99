"""Converting a table, once, to shuffled binary rows: in a folder, or for a frame in memory."""

import hashlib
import io
import json
import os
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import asdict, dataclass, replace
from itertools import chain
from pathlib import Path
from typing import IO

import numpy as np

import torchsmc
from torchsmc.errors import CheckpointError, DataError
from torchsmc.problems import Problem
from torchsmc.regression.design import Design
from torchsmc.regression.groups.growth import Growth
from torchsmc.regression.plan import Notes, columns_in
from torchsmc.regression.planner import make_plan
from torchsmc.regression.precision import is_beyond_float32, storage_dtype
from torchsmc.regression.rank import RankCheck
from torchsmc.regression.shuffle import SLICE_ROWS, Shuffle, Spill, even_blocks, pooled
from torchsmc.regression.survey import Survey
from torchsmc.regression.variables import Reader
from torchsmc.runtime.memory import release_freed
from torchsmc.runtime.ranks import Ranks
from torchsmc.tables.cells import fold, show
from torchsmc.tables.files import Table, TableData, list_files, open_table
from torchsmc.tables.levels import NEW
from torchsmc.tables.options import Reading, Request
from torchsmc.tables.refusals import Refusals
from torchsmc.tables.scan import Chunk

FORMAT, VERSION = "torchsmc.table", 4
ROWS_FILE, MANIFEST_FILE = "rows.npy", "table.json"
_BEYOND_FLOAT32 = "is beyond float32, in which the fit's first rows were stored"
_FIRST_KNOTS = (
    "Its knots stay those of the first rows. To let it bend there, fit all the rows together"
)


@dataclass(frozen=True)
class Manifest:
    """What `table.json` holds. `rows.npy` is `[rows, design.stored_width]`, in `design.dtype`.

    Where ranks share a table, `num_rows` are one rank's, and the rest is of the whole table.
    """

    design: Design
    num_rows: int
    num_dropped: int
    notes: list[Problem]
    #: The sum of the weights, or else the number of rows.
    total_weight: float
    #: Of the stored rows in any order. Format 1 had none.
    checksum: int | None
    #: Those of the other ranks.
    other_rows: int = 0

    def write(self, folder: Path) -> None:
        state = {"format": FORMAT, "version": VERSION, **vars(self), "design": self.design.state()}
        state["notes"] = [note.saved() for note in self.notes]
        (folder / MANIFEST_FILE).write_text(json.dumps(state, indent=1) + "\n", encoding="ascii")

    @classmethod
    def read(cls, folder: Path) -> "Manifest":
        try:
            state = json.loads((folder / MANIFEST_FILE).read_bytes())
            if state["format"] == FORMAT and state["version"] <= VERSION:
                design = Design.from_state(state["design"])
                counts = state["num_rows"], state["num_dropped"]
                total_weight = state.get("total_weight", counts[0])
                notes = list(map(Problem.from_saved, state["notes"]))
                return cls(
                    design,
                    *counts,
                    notes,
                    total_weight,
                    state.get("checksum"),
                    state.get("other_rows", 0),
                )
        except (FileNotFoundError, NotADirectoryError, ValueError, KeyError, TypeError):
            state = {"format": None}
        if state["format"] != FORMAT:
            raise CheckpointError(f"{folder} is damaged or not a converted table", kind="damaged")
        raise CheckpointError(
            f"{folder} is in format {state['version']}, and this torchsmc reads up to {VERSION}",
            kind="too-new",
            remedy="To open it, upgrade torchsmc",
        )


def convert(
    paths: TableData,
    plan: Request | Design,
    reading: Reading,
    seed: int,
    cache: Path,
    progress: bool,
    ranks: Ranks,
) -> Path:
    """A folder inside `cache` with these files converted. One that is there already is reused."""
    paths = list(paths) if isinstance(paths, Iterator) else paths
    folder = cache / _cache_key(paths, plan, reading, seed)
    if ranks.size > 1:
        folder = folder.with_name(f"{folder.name}-{ranks.rank}-of-{ranks.size}")
    if all(ranks.gather(folder.exists())):
        return folder
    cache.mkdir(parents=True, exist_ok=True)
    with _open(paths, plan, reading, ranks, cache) as table:
        assert table.scratch
        draft = table.scratch / "converted"
        draft.mkdir()
        with (draft / ROWS_FILE).open("wb") as file:
            _Conversion(table, seed, progress, file).run(plan).write(draft)
        try:
            draft.rename(folder)
        except OSError:
            if not folder.exists():  # otherwise another process has just done the same work
                raise
    release_freed()
    return folder


def convert_frame(
    frame: TableData,
    plan: Request | Design,
    reading: Reading,
    seed: int,
    progress: bool,
    ranks: Ranks,
) -> tuple[Manifest, np.ndarray]:
    """The rows that a file with the same cells would give."""
    file = io.BytesIO()
    with _open(frame, plan, reading, ranks) as table:
        manifest = _Conversion(table, seed, progress, file).run(plan)
    shape = manifest.num_rows, manifest.design.stored_width
    dtype = np.dtype(manifest.design.dtype)
    start = file.tell() - dtype.itemsize * shape[0] * shape[1]
    return manifest, np.ndarray(shape, dtype, file.getbuffer()[start:])


def learn_design(table: Table, request: Request, progress: bool) -> tuple[Design, list[Problem]]:
    """And the notes, for a caller that reads the rows itself."""
    manifest = _Conversion(table, 0, progress, io.BytesIO()).run(request)
    return manifest.design, manifest.notes


def _open(
    data: TableData,
    plan: Request | Design,
    reading: Reading,
    ranks: Ranks,
    cache: Path | None = None,
) -> AbstractContextManager[Table]:
    wanted = plan.columns(with_target=True) if isinstance(plan, Design) else columns_in(plan)
    return open_table(data, wanted, reading, cache, ranks)


def _cache_key(paths: TableData, plan: Request | Design, reading: Reading, seed: int) -> str:
    files = [
        (str(path.resolve()), partition, path.stat().st_size, path.stat().st_mtime_ns,
         path.stat().st_ctime_ns, path.is_file() or os.urandom(8).hex())
        for path, partition in list_files(paths).items()
    ]  # fmt: skip
    wanted = plan.state() if isinstance(plan, Design) else asdict(plan)
    described = [torchsmc.__version__, VERSION, files, wanted, asdict(reading), seed]
    return "table-" + hashlib.sha256(json.dumps(described).encode()).hexdigest()[:16]


@dataclass
class _Conversion:
    """Two passes: one reads and spills the rows, and one encodes them, shuffled, into `file`."""

    table: Table
    seed: int
    progress: bool
    file: IO[bytes]

    def run(self, plan: Request | Design) -> Manifest:
        scratch = self.table.scratch
        with tempfile.TemporaryFile(dir=scratch) if scratch else io.BytesIO() as spill:
            if isinstance(plan, Request):
                return self._learn(plan, spill)
            if plan.is_growing:
                return self._grow(plan, spill)
            reader, notes = plan.reader(self.table, True, progress=self.progress), Notes()
            shuffle = self._spill(reader, spill, notes, design=plan)
            return self._write(plan, iter(shuffle), reader, shuffle, notes)

    def _grow(self, design: Design, spill: Spill) -> Manifest:
        growth, notes = Growth(design.groupings), Notes()
        reader = design.reader(self.table, True, growth.levels, progress=self.progress)
        shuffle = self._spill(reader, spill, notes, growth, design)
        design = replace(design, groupings=growth.finish(self.table.ranks), is_growing=False)
        return self._write(design, map(growth.recode, shuffle), reader, shuffle, notes)

    def _learn(self, request: Request, spill: Spill, is_proportion: bool = False) -> Manifest:
        notes, refusals, reading = Notes(), Refusals(request.exclude), self.table.reading
        plan = make_plan(self.table, request, refusals, notes, is_proportion)
        reader = Reader(
            self.table,
            plan.choice and plan.choice.kind,
            {role: draft.variable for role, draft in plan.roles.items()},
            [draft.variable for draft in (*plan.features, *plan.factors)],
            [draft.factor.levels if draft.factor else None for draft in plan.drafts],
            refusals=refusals,
            is_fitting=True,
            progress=self.progress,
        )
        survey = Survey(plan)
        shuffle = self._spill(reader, spill, notes, survey)
        ranks = self.table.ranks
        joined = survey.add_up(ranks)
        if survey.has_proportions:
            spill.seek(0)
            return self._learn(request, spill, is_proportion=True)
        constant = {plan.features[i].variable.name for i in survey.useless()}
        if costly := sorted((constant & reader.scan.incomplete) - refusals.needed):
            spill.seek(0)
            return self._learn_without(costly, request, spill)
        for draft in plan.drafts:
            types = {k: reader.scan.learnt(k, v) for k, v in draft.variable.types.items()}
            draft.variable = replace(draft.variable, types=types)
        design, recoding = survey.design(request, reading, refusals, notes)
        notes += survey.basis_notes(reader.scan.num_unusable, reader.scan.incomplete)
        decimal, date_order = reader.scan.conventions
        design = replace(design, decimal=decimal, date_order=date_order)

        for i, codes in recoding.items():
            recoding[i] = codes[joined[i]] if codes is not None and i in joined else codes

        def recoded(block: np.ndarray) -> np.ndarray:
            for i, codes in recoding.items():
                if codes is not None:
                    block[:, i] = codes[block[:, i].astype(np.intp)]
            return block.take(list(recoding), 1) if len(recoding) < block.shape[1] else block

        blocks = iter(shuffle)
        first = next(blocks, np.empty((0, reader.width)))
        notes += survey.suspect_extremes(
            pooled(first, shuffle.num_rows, SLICE_ROWS, ranks), reading
        )
        first = recoded(first)
        sample = pooled(first, shuffle.num_rows, SLICE_ROWS, ranks)
        design = replace(design, dtype=storage_dtype(design, sample, *survey.ends_of_roles))
        rank = RankCheck(design, sum(ranks.gather(shuffle.num_rows)))
        blocks = chain([first] if len(first) else [], map(recoded, blocks))
        manifest = self._write(design, blocks, reader, shuffle, notes, rank)
        design, aliased = rank.finish(shuffle.num_rows, ranks)
        return replace(manifest, design=design, notes=[*manifest.notes, *aliased])

    def _learn_without(self, columns: list[str], request: Request, spill: Spill) -> Manifest:
        """A column that is left out must not cost the rows in which it is missing."""
        categorical = tuple(n for n in request.categorical if fold(n) not in map(fold, columns))
        request = replace(request, exclude=(*request.exclude, *columns), categorical=categorical)
        manifest = self._learn(request, spill)
        cause = f"left out {show(columns)}, which never varies where it is not missing"
        note = Problem("unvarying", cause, parameter=columns[0])
        design = replace(manifest.design, unvarying=[*columns, *manifest.design.unvarying])
        return replace(manifest, design=design, notes=[note, *manifest.notes])

    def _spill(
        self,
        reader: Reader,
        spill: Spill,
        notes: Notes,
        survey: Survey | Growth | None = None,
        design: Design | None = None,
    ) -> Shuffle:
        shuffle = Shuffle(spill, reader.width, self.seed)
        for block in even_blocks(_usable_rows(reader, design), reader.width):
            if survey:
                survey.add(block)
            shuffle.add(block)
        notes += (
            replace(note, remedy=_FIRST_KNOTS) if design and note.kind == "extrapolated" else note
            for note in reader.notes("dropped")
        )
        if not any(self.table.ranks.gather(shuffle.num_rows)):
            raise no_usable_rows(self.table, notes)
        return shuffle

    def _write(
        self,
        design: Design,
        blocks: Iterator[np.ndarray],
        reader: Reader,
        shuffle: Shuffle,
        notes: Notes,
        rank: RankCheck | None = None,
    ) -> Manifest:
        shape = (shuffle.num_rows, design.stored_width)
        header = {"descr": design.dtype, "fortran_order": False, "shape": shape}
        np.lib.format.write_array_header_1_0(self.file, header)
        roles, total_weight, checksum, unidentified = list(design.roles), 0.0, 0, 0
        for block in blocks:
            stored = stored_rows(design, block)
            self.file.write(stored.data)
            weights = stored[:, roles.index("weights")] if "weights" in roles else None
            total_weight += total_weight_of(design, stored)
            checksum += checksum_of(stored)
            unidentified += design.count_unidentified(stored[:, len(roles) :])
            if rank:
                rank.add(stored[:, len(roles) :], weights)
            self.table.ranks.keep_in_touch()
        shards = self.table.ranks.gather(
            (shuffle.num_rows, checksum % 2**63, total_weight, unidentified)
        )
        num_rows, checksum, total_weight, unidentified = map(sum, zip(*shards, strict=True))
        notes += design.unidentified_notes(unidentified)
        totals = total_weight, checksum % 2**63, num_rows - shuffle.num_rows
        return Manifest(design, shuffle.num_rows, reader.scan.num_unusable, notes, *totals)


def _usable_rows(reader: Reader, design: Design | None) -> Iterator[np.ndarray]:
    for chunk, values in reader:
        usable = find_usable(reader, chunk, values, design)
        yield values if usable.all() else values.compress(usable, 1)


def find_usable(
    reader: Reader, chunk: Chunk, values: np.ndarray, design: Design | None
) -> np.ndarray:
    """Which rows of a chunk a fit takes."""
    if design and design.likelihood.target == "binary" and not design.target.levels:
        y = (values[0] - design.target.centre) / design.target.scale
        problem = "is not one of the two classes of the fit"
        reader.refuse(chunk, 0, ~np.isin(y, (0, 1)), values[0], problem)
    if design and design.dtype == "<f4" and design.likelihood.target != "binary":
        for i, variable in enumerate(design.roles.values()):
            if not variable.centre:
                bad, cause = is_beyond_float32(values[i] / variable.scale), _BEYOND_FLOAT32
                reader.refuse(chunk, i, bad, values[i], cause, "Fit all the rows together")
    if design and design.groupings and not design.is_growing:
        codes = design.groupings.codes(np.where(chunk.usable, values, 0).T)
        for grouping, own in zip(design.groupings, codes, strict=True):
            reader.refuse_new(chunk, grouping.name, own == NEW)
    if "weights" in reader.roles:  # a row that counts no times has no say in levels either
        return chunk.usable & (values[reader.roles.index("weights")] > 0)
    return chunk.usable


def no_usable_rows(table: Table, notes: Sequence[Problem | str]) -> DataError:
    cause = "; ".join([f"{table.sources[0].label} has no usable rows", *map(str, notes)])
    return DataError(cause, kind="no-rows")


def stored_rows(design: Design, values: np.ndarray) -> np.ndarray:
    """From the `[rows, variables]` of a reader."""
    with np.errstate(over="ignore"):
        return np.ascontiguousarray(design.encode(values), design.dtype)


def total_weight_of(design: Design, stored: np.ndarray) -> float:
    if "weights" not in design.roles:
        return len(stored)
    return float(stored[:, list(design.roles).index("weights")].sum(dtype=float))


def checksum_of(stored: np.ndarray) -> int:
    """A sum of each row's hash. A sum of cells would confuse tables with the same margins."""
    words = stored.view("<u4")
    factors = np.arange(1, 2 * words.shape[1], 2, dtype=np.uint64) ** 9
    hashes = np.einsum("ij,j->i", words, factors)
    return int(np.square(hashes ^ (hashes >> 32)).sum())
