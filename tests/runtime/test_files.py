import errno
import os
import signal
import subprocess
import sys

import pytest

from shieldgym import ShieldGymError
from shieldgym.runtime.files import check_writable, replacing, write_text
from shieldgym.runtime.memory import parse_size


@pytest.fixture
def earlier(tmp_path):
    (tmp_path / "file").write_text("earlier")
    return tmp_path / "file"


def test_a_full_disk_leaves_the_earlier_file_and_no_litter(earlier, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(ShieldGymError, match=r"No space left.*unchanged"):
        write_text(earlier, "later")
    assert [path.read_text() for path in earlier.parent.iterdir()] == ["earlier"]


def test_ctrl_c_leaves_the_earlier_file_and_no_litter(earlier):
    def interrupted():
        with replacing(earlier) as file:
            file.write(b"half")
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        interrupted()
    assert [path.read_text() for path in earlier.parent.iterdir()] == ["earlier"]


def test_a_kill_leaves_the_earlier_file(earlier):
    code = (
        "import os, sys; from shieldgym.runtime.files import replacing\n"
        "with replacing(sys.argv[1]) as f: f.write(b'half'); f.flush(); os.kill(os.getpid(), 9)"
    )
    assert subprocess.run([sys.executable, "-c", code, earlier]).returncode == -signal.SIGKILL
    assert earlier.read_text() == "earlier"


def test_a_link_is_followed_and_the_mode_is_kept(earlier):
    earlier.chmod(0o640)
    link = earlier.with_name("link")
    link.symlink_to(earlier)
    write_text(link, "later")
    assert (link.is_symlink(), earlier.read_text(), earlier.stat().st_mode & 0o777) == (
        True,
        "later",
        0o640,
    )


def test_paths_that_cannot_be_written(earlier):
    folder = earlier.parent
    for path in (folder, folder / "missing" / "x", earlier / "x", folder / ("x" * 300)):
        with pytest.raises(ShieldGymError, match="Cannot write"):
            check_writable(path)


def test_sizes():
    assert [parse_size(s) for s in ("8GiB", " 1.5 gb", "500M", "100", 2e9)] == [
        2**33,
        15 * 10**8,
        5 * 10**8,
        100,
        2 * 10**9,
    ]
    for wrong in ("1,5GB", "-1", "0", "GB"):
        with pytest.raises(ShieldGymError):
            parse_size(wrong)
