"""numba's cache on disk never runs stale code, and never ends a fit."""

import importlib.util
import pickle
import sys

import numba
import pytest

from torchsmc.kernels import compiler

SOURCE = """from torchsmc.kernels.compiler import kernel
from torchsmc.kernels.outer import VALUE


@kernel
def read():
    return VALUE
"""


@pytest.fixture
def load(tmp_path, monkeypatch):
    """Import afresh a kernel whose constant lies two imports away."""
    monkeypatch.setattr(compiler, "_FOLDER", tmp_path)
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    (tmp_path / "user.py").write_text(SOURCE)
    (tmp_path / "outer.py").write_text(
        "from torchsmc.kernels import (\n  inner,\n)\nVALUE = inner.A"
    )

    def load(value):
        (tmp_path / "inner.py").write_text(f"A = {value}" + " " * value)
        compiler._source_digest.cache_clear()
        for name in ("inner", "outer", "user"):
            full = f"torchsmc.kernels.{name}"
            spec = importlib.util.spec_from_file_location(full, tmp_path / f"{name}.py")
            monkeypatch.setitem(sys.modules, full, module := importlib.util.module_from_spec(spec))
            spec.loader.exec_module(module)
        return module.read

    return load


def test_a_change_to_an_imported_file_recompiles(load):
    assert load(1)() == 1
    assert (again := load(1))() == 1 and again.stats.cache_hits
    assert load(2)() == 2


def test_a_failed_write_or_a_damaged_file_costs_only_time(load, tmp_path, monkeypatch):
    def full(*_):
        raise OSError("No space left on device")

    assert load(1)() == 1
    with monkeypatch.context() as patch:
        patch.setattr(numba.core.caching.IndexDataCacheFile, "_save_data", full)
        assert load(2)() == 2
    assert load(2)() == 2
    (index,) = tmp_path.rglob("*.nbi")
    index.write_bytes(pickle.dumps(numba.__version__)[:-2])
    assert load(2)() == 2
