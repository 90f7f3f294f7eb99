"""A fit from any form of a table reads any other form as the same rows, or says why it cannot."""

import itertools
import os
import uuid
import warnings
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import torch

from tests.tables.forms import FRAMES, LOSSY, PARQUET, in_form
from torchsmc import DataError
from torchsmc.data import TableDataset

ROWS = 60
# For each type and term. Every pair of forms would take minutes.
PAIRS = int(os.environ.get("TORCHSMC_FORM_PAIRS", 3))
# Around the hours at which New York's clocks change.
INSTANTS = pd.to_datetime(
    ["2024-03-10 06:59", "2024-03-10 07:00", "2024-07-01 04:00", "2024-11-03 06:30"], utc=True
)
TIMES = INSTANTS.tz_localize(None)
WAITS = pd.to_timedelta(["-1h", "90min", "2D", "50h1s"])
DECIMALS = list(map(Decimal, ["0.10", "0.30", "1.15", "2.00"]))
LONG = [10**17 + i for i in range(4)]

NUMBER = "x + I(x > 0.3)", "C(x)"
DATE = 'x + hour(x) + I(x >= "2024-03-10 07:00")', "C(x)"
LEVEL = ("x",)
GROUP = ("(1 | x)",)


def arrow(values, dtype):
    return pd.array(pa.array(values, dtype), pd.ArrowDtype(dtype))


#: Four values of each type, and the terms to try.
TYPES = {
    **{t: (pd.array([0, 1, 7, 100], t), NUMBER) for t in ("int8", "UInt16", "Int64", "uint64")},
    **{t: (pd.array([0.1, 0.3, 2, 1.234], t), NUMBER) for t in ("float64", "float32", "Float32")},
    "float16": (np.array([0.1, 0.3, 2, 7.5], "f2"), NUMBER[:1]),
    "sparse": (pd.arrays.SparseArray([0, 0.3, 0, 2]), NUMBER[:1]),
    "decimal": (arrow(DECIMALS, pa.decimal128(9, 2)), NUMBER),
    "long integers": (pd.array(LONG, "Int64"), GROUP),
    "long decimals": (arrow([Decimal(n) * 10**5 + 1 for n in LONG], pa.decimal128(38)), GROUP),
    "truth": (pd.array([True, False, True, False], "boolean"), ("x", "I(2 * x)")),
    "words": (["Oslo", "NA", "Évora", "a,b"], ("x", 'I(x == "Oslo")', *GROUP)),
    "words that nearly agree": (["yes", "Yes", "a", "a "], LEVEL),
    "digits": (["1", "01", "001", "2"], (*LEVEL, *GROUP)),
    "versions": (["1.1", "1.10", "1.0", "1"], ("C(x)",)),
    "numbers as text": (["1.5", "0.3", "20", "1e3"], NUMBER[:1]),
    "bytes": ([b"a", b"b", b"\xfe", b"\xff"], LEVEL),
    "uuid": ([uuid.UUID(int=i) for i in range(4)], GROUP),
    "categories of digits": (pd.Categorical(["3", "1", "01", "2"], ["3", "2", "1", "01"]), LEVEL),
    "categories of numbers": (pd.Categorical([3, 1, 10, 2]), LEVEL),
    "ranks": (pd.Categorical(list("lmhm"), list("lmxh"), ordered=True), LEVEL),
    "intervals": (pd.interval_range(0, 4), LEVEL),
    "periods": (pd.period_range("2024-01", periods=4, freq="M"), LEVEL),
    "days": (list(TIMES.date), ("x + weekday(x)", "C(x)", *GROUP)),
    **{f"times in {unit}": (TIMES.as_unit(unit), DATE) for unit in ("s", "ns")},
    **{
        zone: (INSTANTS.tz_convert(zone), (*DATE, *GROUP))
        for zone in ("UTC", "+09:00", "CET", "America/New_York")
    },
    "times as text": (list(map(str, INSTANTS.tz_convert("America/New_York"))), DATE[:1]),
    "times of day": (list(TIMES.time), ("hour(x)", "C(x)")),
    **{f"durations in {unit}": (WAITS.as_unit(unit), NUMBER) for unit in ("s", "ns")},
    "whole days": (pd.to_timedelta([1, 2, 30, 90], "D"), LEVEL),
}
POLARS, PLAIN = ("polars", "polars.parquet"), ("lists", "objects")
#: These forms drop part of a type, so that a message will do, as for those that are `LOSSY`.
WEAKENED = {
    "categories of numbers": (*POLARS, *PLAIN),
    "categories of digits": (*POLARS, *PLAIN, "arrow in pandas"),
    "ranks": (*POLARS, *PLAIN),
    "periods": (*POLARS, "lists"),
    "intervals": (*POLARS, "lists"),
    "uuid": POLARS,
    "+09:00": POLARS,
}
#: These widen a float's 0.3 to 0.30000001 before we see it, which makes another table.
WIDENED = dict.fromkeys(["float32", "Float32"], (*PLAIN, "book.xlsx"))
WIDENED["float16"] = (*PLAIN, *LOSSY)
DOUBTS = "time-zone", "other-unit", "rounded-ids", "similar-levels", "dropped-rows"


def attempt(data, **options):
    """The dataset or None, and whether a message named the column."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            table = TableDataset(data, progress=False, **options)
        except DataError as error:
            assert "'x'" in str(error)
            return None, True
    doubts = [str(w.message) for w in caught if getattr(w.message, "kind", "") in DOUBTS]
    # Every form drops the one row with a gap.
    return table, any("'x'" in doubt and "dropped 1 of" not in doubt for doubt in doubts)


def agree(one, other):
    if other is None or one.num_rows != other.num_rows:
        return False
    # A Parquet file's truths are in lower case, as the programs that read its fits expect.
    if len({tuple(n.replace("[true]", "[True]") for n in t.names) for t in (one, other)}) > 1:
        return False
    mine, theirs = (table.read(slice(None)) for table in (one, other))
    parts = zip(
        *(own.values() if isinstance(own, dict) else own for own in (mine, theirs)), strict=True
    )
    return all(torch.allclose(a, b, atol=1e-6) for a, b in parts)


@pytest.mark.parametrize("name", TYPES)
def test_every_form_of_a_type_gives_the_same_rows(name, tmp_path):
    (values, terms), rng = TYPES[name], np.random.default_rng(list(name.encode()))
    cells = pd.Series(values).iloc[rng.permutation(ROWS) % 4].reset_index(drop=True)
    if not isinstance(cells.dtype, np.dtype) or cells.dtype.kind not in "iu":
        cells = cells.where(cells.index != 5)
    frame, forms = pd.DataFrame({"x": cells, "y": rng.normal(size=ROWS).round(4)}), {}
    for form in sorted({*FRAMES, *PARQUET, *LOSSY} - {*WIDENED.get(name, ())}):
        try:
            forms[form] = in_form(frame, form, tmp_path)
        except (pa.ArrowException, pl.exceptions.PolarsError, TypeError, ValueError):
            assert form not in ("pandas", "objects")  # other libraries lack some types
    faithful = set(forms) - {*LOSSY, *WEAKENED.get(name, ())}
    for term in terms:
        whole, _ = attempt(frame, formula=f"y ~ {term}")
        assert whole.num_rows == cells.notna().sum()
        for form in sorted(faithful):
            assert agree(whole, attempt(forms[form], formula=f"y ~ {term}")[0]), (term, form)
        for form, other in rng.permutation([*itertools.product(forms, forms)])[:PAIRS].tolist():
            fitted, was_doubted = attempt(forms[form], formula=f"y ~ {term}")
            new, is_doubted = attempt(forms[other], like=fitted) if fitted else (None, True)
            is_excused = not {form, other} <= faithful and (was_doubted or is_doubted)
            assert is_excused or agree(fitted, new), (term, form, other)
