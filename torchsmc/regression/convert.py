"""Converting a table, once, to a folder of shuffled binary rows."""

import hashlib
import json
import os
import tempfile
from collections.abc import Iterable, Iterator
from dataclasses import asdict, dataclass, replace
from pathlib import Path

import numpy as np

import torchsmc
from torchsmc.errors import CheckpointError, DataError
from torchsmc.regression.design import Design
from torchsmc.regression.schema import choose_fields
from torchsmc.regression.shuffle import Shuffle, even_blocks
from torchsmc.regression.survey import Survey
from torchsmc.tables.cells import fold, show
from torchsmc.tables.files import Paths, Table, list_files, open_table
from torchsmc.tables.options import BINARY_FAMILIES, Reading, Request
from torchsmc.tables.refusals import Refusals
from torchsmc.tables.scan import Chunk, Scan

FORMAT, VERSION = "torchsmc.table", 2
ROWS_FILE, MANIFEST_FILE = "rows.npy", "table.json"
# The share of a term's variance that earlier terms must leave. Float32 rounding leaves 1e-15.
ALIAS_TOLERANCE = 1e-11


@dataclass(frozen=True)
class Manifest:
    """What `table.json` holds. `rows.npy` is float32 `[rows, 1 + features]`, target first."""

    design: Design
    num_rows: int
    num_dropped: int
    notes: list[str]

    def write(self, folder: Path) -> None:
        state = {"format": FORMAT, "version": VERSION, **asdict(self)}
        (folder / MANIFEST_FILE).write_text(json.dumps(state, indent=1) + "\n", encoding="ascii")

    @classmethod
    def read(cls, folder: Path) -> "Manifest":
        try:
            state = json.loads((folder / MANIFEST_FILE).read_bytes())
            if state["format"] == FORMAT and state["version"] <= VERSION:
                design = Design.from_state(state["design"])
                return cls(design, state["num_rows"], state["num_dropped"], state["notes"])
        except (FileNotFoundError, NotADirectoryError, ValueError, KeyError, TypeError):
            state = {"format": None}
        if state["format"] != FORMAT:
            raise CheckpointError(f"{folder} is damaged or not a converted table")
        raise CheckpointError(
            f"{folder} is in format {state['version']}, and this torchsmc reads up to {VERSION}: "
            "upgrade torchsmc"
        )


def convert(
    paths: Paths, plan: Request | Design, reading: Reading, seed: int, cache: Path, progress: bool
) -> Path:
    """A folder inside `cache` with these files converted. One that is there already is reused."""
    paths = paths if isinstance(paths, str | os.PathLike) else list(paths)
    folder = cache / _cache_key(paths, plan, reading, seed)
    if folder.exists():
        return folder
    cache.mkdir(parents=True, exist_ok=True)
    if isinstance(plan, Design):
        wanted = [field.name for field in plan.fields(with_target=True)]
    else:
        wanted = [plan.target, *(plan.features or ())]
    with open_table(paths, wanted, reading, cache) as table:
        draft = table.scratch / "converted"
        draft.mkdir()
        _write(table, plan, seed, draft, progress).write(draft)
        try:
            draft.rename(folder)
        except OSError:
            if not folder.exists():  # otherwise another process has just done the same work
                raise
    return folder


def _cache_key(paths: Paths, plan: Request | Design, reading: Reading, seed: int) -> str:
    files = [
        (str(path.resolve()), partition, path.stat().st_size, path.stat().st_mtime_ns,
         path.stat().st_ctime_ns, path.is_file() or os.urandom(8).hex())
        for path, partition in list_files(paths).items()
    ]  # fmt: skip
    described = [torchsmc.__version__, VERSION, files, asdict(plan), asdict(reading), seed]
    return "table-" + hashlib.sha256(json.dumps(described).encode()).hexdigest()[:16]


def _write(
    table: Table, plan: Request | Design, seed: int, folder: Path, progress: bool
) -> Manifest:
    notes: list[str] = []
    if isinstance(plan, Design):
        fields, refusals = plan.fields(with_target=True), Refusals()
    else:
        refusals = Refusals(plan.exclude)
        fields = choose_fields(table, plan, refusals, notes)
    scan, survey = Scan(table, fields, refusals=refusals, progress=progress), Survey(fields)
    with tempfile.TemporaryFile(dir=table.scratch) as spill:
        shuffle = Shuffle(spill, len(fields), seed)
        for block in even_blocks(_usable_rows(scan, plan), len(fields)):
            if isinstance(plan, Request):
                survey.add(block)
            shuffle.add(block)
        notes += scan.notes("dropped")
        if not shuffle.num_rows:
            raise DataError("; ".join([f"{table.sources[0].label} has no usable rows", *notes]))
        if isinstance(plan, Design):
            design, recoding = plan, dict.fromkeys(range(len(fields)))
        elif useless := sorted(survey.constant() & scan.incomplete):
            # A column that is left out must not cost the rows in which it is missing.
            spill.truncate(0)
            categorical = tuple(n for n in plan.categorical if fold(n) not in map(fold, useless))
            plan = replace(plan, exclude=(*plan.exclude, *useless), categorical=categorical)
            manifest = _write(table, plan, seed, folder, progress)
            note = f"left out {show(useless)}, which never varies where it is not missing"
            return replace(manifest, notes=[note, *manifest.notes])
        else:
            design, recoding = survey.design(plan, table.reading, notes)
            design = replace(design, decimal=scan.decimal)
        # With fewer rows than terms, all are collinear, and only the prior tells them apart.
        check_rank = isinstance(plan, Request) and shuffle.num_rows > len(design.terms) + 1
        rank = RankCheck(design) if check_rank else None
        with (folder / ROWS_FILE).open("wb") as file:
            shape = (shuffle.num_rows, len(recoding))
            header = {"descr": "<f4", "fortran_order": False, "shape": shape}
            np.lib.format.write_array_header_1_0(file, header)
            for index, block in enumerate(shuffle):
                if index == 0 and isinstance(plan, Request):
                    notes += survey.suspect_extremes(block, table.reading)
                stored = _encode(block, design, recoding)
                file.write(stored.data)
                if rank:
                    rank.add(stored[:, 1:])
    if rank and (aliased := [design.terms[i] for i in rank.dependent()]):
        names = show((term.name for term in aliased), 20)
        notes.append(f"left out {names}: each is an exact combination of the terms before it")
        design = replace(design, aliased=[[term.column, term.level] for term in aliased])
    return Manifest(design, shuffle.num_rows, scan.num_unusable, notes)


def _usable_rows(chunks: Iterable[Chunk], plan: Request | Design) -> Iterator[np.ndarray]:
    for chunk in chunks:
        y, name = chunk.values[0], plan.target if isinstance(plan, Request) else plan.target.name
        bad, needed = np.zeros(len(y), bool), ""
        if plan.family == "poisson":
            bad, needed = (y < 0) | (y != y.round()), "a count, which a Poisson fit needs"
        elif isinstance(plan, Design) and plan.family in BINARY_FAMILIES and not plan.target.levels:
            bad, needed = ~np.isin(plan.response(y), (0, 1)), "one of the two classes of the fit"
        if (bad := bad & chunk.usable).any():
            row = int(bad.argmax())
            raise DataError(f"{chunk.place(row)}: {y[row]:g} in column {name!r} is not {needed}")
        yield chunk.values if chunk.usable.all() else chunk.values.compress(chunk.usable, 1)


def _encode(
    block: np.ndarray, design: Design, recoding: dict[int, np.ndarray | None]
) -> np.ndarray:
    for i, codes in recoding.items():
        if codes is not None:
            block[:, i] = codes[block[:, i].astype(np.intp)]
    if len(recoding) < block.shape[1]:
        block = block.take(list(recoding), 1)
    stored = np.empty(block.shape, "<f4")
    stored[:, 0], stored[:, 1:] = design.response(block[:, 0]), design.standardise(block[:, 1:])
    return stored


class RankCheck:
    """Finds the terms that earlier terms add up to, as R's `lm` does."""

    def __init__(self, design: Design) -> None:
        self._design, self._full_rank, self._next_check = design, False, 0.0
        self._gram = np.zeros((len(design.terms) + 1,) * 2)

    def add(self, stored: np.ndarray) -> None:
        # More rows cannot lower the rank, so most tables need only their first rows.
        if self._full_rank:
            return
        x = np.column_stack([np.ones(len(stored)), self._design.expand(stored.astype(np.float64))])
        self._gram += x.T @ x
        if self._gram[0, 0] >= self._next_check:
            self._full_rank, self._next_check = not self.dependent(), 2 * self._gram[0, 0]

    def dependent(self) -> list[int]:
        """Gaussian elimination in the order of the terms, which skips those without a pivot."""
        left, found = self._gram.copy(), []
        for i in range(len(left)):
            if left[i, i] <= ALIAS_TOLERANCE * self._gram[i, i]:
                found.append(i - 1)
            else:
                left[i:, i:] -= np.outer(left[i:, i], left[i, i:] / left[i, i])
        return found
