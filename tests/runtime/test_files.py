import errno
import os
import subprocess
import sys
import threading

import pytest

from torchsmc.runtime.files import in_turn, replacing, scratch_folder

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs locks")

DIES = """
import os, pathlib, sys
from torchsmc.runtime.files import replacing, scratch_folder
path = pathlib.Path(sys.argv[1])
with replacing(path) as draft, scratch_folder(path.parent) as folder:
    draft.write_text("half")
    (folder / "rows").write_text("half")
    os._exit(0)
"""


def test_what_a_killed_writer_left_is_cleared_by_the_next(tmp_path):
    path, other = tmp_path / "fit[1].pt", tmp_path / ".fit[1].pt.mine.partial"
    other.touch()
    subprocess.run([sys.executable, "-c", DIES, path], check=True)
    assert len(os.listdir(tmp_path)) == 3
    with replacing(path) as draft, scratch_folder(tmp_path):
        draft.write_text("whole")
    assert set(tmp_path.iterdir()) == {path, other}


def test_the_draft_of_a_writer_at_work_is_left_alone(tmp_path):
    with replacing(tmp_path / "fit.pt") as slow:
        slow.write_text("slow")
        with replacing(tmp_path / "fit.pt") as quick:
            quick.write_text("quick")
    assert (tmp_path / "fit.pt").read_text() == "slow"


def test_a_failed_write_names_the_file_and_leaves_it_whole(tmp_path):
    (path := tmp_path / "fit.pt").write_text("old")
    with pytest.raises(OSError) as failure, replacing(path):
        raise OSError(errno.ENOSPC, "No space left on device")
    assert (failure.value.errno, failure.value.filename) == (errno.ENOSPC, str(path))
    assert (path.read_text(), os.listdir(tmp_path)) == ("old", ["fit.pt"])


def test_writers_take_turns_though_each_replaces_the_file(tmp_path):
    (path := tmp_path / "count").write_text("0")

    def add():
        for _ in range(20):
            with in_turn(path, lambda: None):
                before = int(path.read_text())
                with replacing(path) as draft:
                    draft.write_text(str(before + 1))

    threads = [threading.Thread(target=add) for _ in range(4)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert path.read_text() == "80"
