"""Whatever saves must load, and a file keeps what its owner set on it."""

import enum
import os
import stat
import sys
from fractions import Fraction

import numpy as np
import pytest
import torch

from tests.support import assert_identical, line_rows, make_filter, raises
from torchsmc import CheckpointError, Posterior, models
from torchsmc.runtime import storage
from torchsmc.runtime.files import check_writable

SCALARS = {
    np.str_("größe"): [np.int64(2), np.float32(0.5), np.bool_(True), np.uint8(7), np.str_("")],
    "more": (np.float64(0.1), np.float16(2)),
}


@pytest.mark.parametrize("save", [storage.write, torch.save], ids=["now", "as format 1 did"])
def test_numpy_scalars_come_back_as_plain_values(save, tmp_path):
    save(SCALARS, tmp_path / "file.pt")
    loaded = storage.read(tmp_path / "file.pt")
    assert repr(loaded) == repr({"größe": [2, 0.5, True, 7, ""], "more": (0.1, 2.0)})


def test_other_values_are_made_plain_or_refused_before_the_file_is_touched(tmp_path):
    path, names = tmp_path / "file.pt", enum.StrEnum("Names", ["x"])
    storage.write({names.x: [Fraction(1, 2), np.arange(2), torch.Size([3])]}, path)
    with raises(TypeError, "cannot-be-saved"):
        storage.write({"a": object()}, path)
    assert torch.load(path, weights_only=True) == {"x": [0.5, [0, 1], (3,)]}


def test_a_scalar_that_holds_an_object_is_not_unpickled(tmp_path):
    class Smuggled:
        def __reduce__(self):
            return np.int64(0).__reduce__()[0], (np.dtype(object), b"\x80\x02K\x01.")

    torch.save({"a": Smuggled()}, tmp_path / "file.pt")
    with pytest.raises(CheckpointError):
        storage.read(tmp_path / "file.pt")


def test_a_model_of_numpy_sizes_saves_and_loads(tmp_path):
    pf = make_filter(models.LinearRegression(np.int64(2)), np.int64(100), seed=np.int32(1))
    posterior = pf.fit(line_rows(50))
    torch.save(pf.state_dict(), tmp_path / "filter.pt")
    pf.load_state_dict(torch.load(tmp_path / "filter.pt", weights_only=True))
    posterior.save(tmp_path / "posterior.pt")
    assert_identical(pf.posterior, Posterior.load(tmp_path / "posterior.pt", pf.model))


@pytest.mark.skipif(sys.platform == "win32", reason="needs modes and links")
@pytest.mark.parametrize("mode", [0o600, 0o664, 0o400])
def test_saving_follows_a_link_and_keeps_the_mode(mode, tmp_path):
    link, real = tmp_path / "latest.pt", tmp_path / "runs" / ("long" * 62 + ".pt")
    link.symlink_to(real)
    check_writable(link)
    storage.write({"run": 1}, link)
    real.chmod(mode)
    storage.write({"run": 2}, link)
    assert link.is_symlink() and storage.read(real) == {"run": 2}
    assert stat.S_IMODE(real.stat().st_mode) == mode and os.listdir(real.parent) == [real.name]
