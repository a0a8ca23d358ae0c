"""What differs between installations and operating systems."""

import sys
import sysconfig

import numpy as np
import pytest

from tests.opened import values
from varred_core.draws.generator import PlannedLegacy
from varred_core.problems.installed import is_installed, is_within
from varred_core.reporting.sentences import replay_command


def test_libraries_are_told_from_the_users_code_by_the_parts_of_their_paths(tmp_path):
    record = tmp_path / "vendor" / "tool-1.0.dist-info" / "RECORD"
    record.parent.mkdir(parents=True)
    record.write_text("tool/__init__.py,sha256=x,1\nsingle.py,,\n")
    libraries = "lib/python3.11/site-packages/a.py", "vendor/tool/core/b.py", "vendor/single.py"
    own = "model.py", "lib/model.py", "site-packages-notes/a.py", "vendor/toolbox/a.py"
    assert all(is_installed(str(tmp_path / file)) for file in libraries)
    assert not any(is_installed(str(tmp_path / file)) for file in own)
    assert is_installed(sysconfig.__file__)
    assert is_installed(np.__file__)
    assert not is_installed(sysconfig.get_path("stdlib") + "-projects/model.py")
    assert not is_installed(sys.prefix + "/model.py")


def test_a_folder_is_known_through_a_link_and_not_by_the_start_of_its_name(tmp_path):
    (tmp_path / "link").symlink_to(tmp_path / "work", target_is_directory=True)
    assert is_within(str(tmp_path / "link" / "a.py"), str(tmp_path / "work"))
    assert not is_within(str(tmp_path / "workshop" / "a.py"), str(tmp_path / "work"))


@pytest.mark.parametrize(
    ("platform", "word", "quoted"),
    [
        ("linux", "my model.py", "'my model.py'"),
        ("win32", r"C:\work\model.py:queue", r"C:\work\model.py:queue"),
        ("win32", r"R&D\my model.py", r'"R&D\my model.py"'),
        ("win32", "a folder\\", '"a folder\\\\"'),
        ("win32", 'say "a"', '"say ""a"""'),
        ("win32", "%PATH%.py", '""^%"PATH"^%".py"'),
    ],
)
def test_the_replay_line_is_quoted_for_the_platforms_shell(monkeypatch, platform, word, quoted):
    monkeypatch.setattr(sys, "platform", platform)
    line = replay_command({"n": 10}, ["advise", word])
    assert line == f"varred advise {quoted} -n 10"


def test_the_older_generators_counts_have_the_width_of_a_c_long(monkeypatch):
    """It has 32 bits on Windows."""
    assert PlannedLegacy._whole == np.random.RandomState(1).poisson(1, 1).dtype
    monkeypatch.setattr(PlannedLegacy, "_whole", np.int32)

    def simulate(seed):
        old = np.random.RandomState(seed)
        arrays = (
            old.randint(5, size=2),
            old.poisson(2, 2),
            old.binomial(3, 0.5, 2),
            old.choice(3, 2),
        )
        return all(array.dtype == np.int32 for array in arrays) and type(old.randint(5)) is int

    assert values(simulate, 3).all()
