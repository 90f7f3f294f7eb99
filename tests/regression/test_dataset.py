import copy
import errno
import gc
import json
import shutil
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader

from tests.support import make_filter, raises
from torchsmc.data import TableDataset
from torchsmc.errors import CheckpointError, DataError
from torchsmc.models import LogisticRegression
from torchsmc.regression import convert
from torchsmc.tables.text import TextPiece

FIXTURE = Path(__file__).parents[1] / "fixtures" / "table_v1"


def write(path, num_rows, seed=0, shift=0.0):
    rng = np.random.default_rng(seed)
    x, group = rng.normal(shift, 1, num_rows), rng.integers(3, size=num_rows)
    y = rng.random(num_rows) < 1 / (1 + np.exp(1 - x - group))
    path.write_text("x,g,y\n" + "".join(map("{},g{},{}\n".format, x, group, y)))
    return path


@pytest.fixture
def path(tmp_path):
    return write(tmp_path / "rows.csv", 300)


def test_a_cache_is_reused_until_the_file_or_the_request_changes(path, tmp_path, monkeypatch):
    first = TableDataset(path, "y", cache=tmp_path / "cache")
    with monkeypatch.context() as patch:
        patch.setattr(convert, "open_table", None)
        assert TableDataset(path, "y", cache=tmp_path / "cache").folder == first.folder
    assert TableDataset(path, "y", exclude="g", cache=tmp_path / "cache").names == ["x"]
    assert TableDataset(write(path, 200), "y", cache=tmp_path / "cache").num_rows == 200
    first.close()
    assert TableDataset.open(first.folder).num_rows == 300


def test_a_failed_conversion_leaves_nothing(path, tmp_path):
    path.write_text(path.read_text() + "oops,g0,True\n")
    with pytest.raises(DataError):
        TableDataset(path, "y", cache=tmp_path / "cache")
    assert not list((tmp_path / "cache").iterdir())


@pytest.mark.parametrize(
    ("failure", "raised", "message"),
    [
        (RuntimeError("Query interrupted"), KeyboardInterrupt, None),
        (OSError(errno.ENOSPC, "No space left on device"), OSError, "cache= or TMPDIR"),
    ],
)
def test_ctrl_c_and_a_full_disk_are_told_plainly(path, monkeypatch, failure, raised, message):
    monkeypatch.setattr(TextPiece, "load", Mock(side_effect=failure))
    with pytest.raises(raised, match=message):
        TableDataset(path, "y")


@pytest.mark.filterwarnings("ignore:This DataLoader will create", "ignore:.*use of fork")
def test_temporary_rows_outlive_copies_and_go_with_their_owner(path):
    dataset = TableDataset(path, "y", batch_size=64)
    folder = dataset.folder
    loader = DataLoader(dataset, batch_size=None, num_workers=2, multiprocessing_context="fork")
    assert torch.equal(torch.cat([x for x, _ in loader]), dataset.read(slice(None))[0])
    copy.copy(dataset).close()
    assert folder.exists()
    del dataset, loader
    gc.collect()
    assert not folder.exists()


def test_new_rows_take_the_old_encoding_and_update_a_fit(tmp_path, device):
    paths = write(tmp_path / "old.csv", 900), write(tmp_path / "new.csv", 600, seed=1, shift=1.0)
    old = TableDataset(paths[0], "y")
    new, both = TableDataset(paths[1], like=old), TableDataset(paths, like=old)
    assert new.read(slice(None))[0][:, 0].mean() > 0.8
    model = LogisticRegression(old.num_features).to(device)
    sampler = make_filter(model)
    sampler.fit(old)
    updated, whole = sampler.update(new), make_filter(model).fit(both)
    assert ((updated.mean["beta"] - whole.mean["beta"]) / whole.stddev["beta"]).abs().max() < 0.3
    paths[1].write_text("x,g,y\n1,g7,True\n")
    with raises(DataError, "new-level", saying=r"line 2: 'g7' .* never saw"):
        TableDataset(paths[1], like=old)


def test_version_1_still_opens():
    dataset = TableDataset.open(FIXTURE)
    assert (dataset.names, dataset.family) == (["size", "town[Oslo]"], "logistic")
    assert (dataset.num_rows, dataset.num_dropped) == (4, 1)
    x, y = dataset.read(slice(None))
    order = x[:, 0].argsort()
    expected = np.column_stack([np.array([-3, -1, 1, 3]) / 5**0.5, [-0.75, 0.25, 0.25, 0.25]])
    np.testing.assert_allclose(x[order], expected, rtol=1e-6)
    assert y[order].tolist() == [0, 1, 0, 1]


def test_damaged_and_newer_folders_are_refused(tmp_path):
    folder = shutil.copytree(FIXTURE, tmp_path / "table")
    manifest = json.loads((folder / "table.json").read_text())
    for change, message in ({"version": 99}, "upgrade"), ({"num_rows": 5}, "damaged"):
        (folder / "table.json").write_text(json.dumps(manifest | change))
        with pytest.raises(CheckpointError, match=message):
            TableDataset.open(folder)
    with raises(CheckpointError, "damaged", saying="not a converted table"):
        TableDataset.open(tmp_path)
