"""The versions of real builds, from a small repository with our own build files."""

import os
import shutil
import subprocess
import sys
import zipfile

import pytest
from packaging.version import Version

from tests.helpers import CHECKOUT

pytestmark = pytest.mark.slow

BUILD_FILES = ("pyproject.toml", "README.md", ".gitattributes", "configs/lab.toml", "tools/stamp_version.py")
NOON, LATER = "2026-03-04T12:00:00Z", "2026-03-04T12:00:01Z"


def run(folder, *command, **environment):
    done = subprocess.run(command, cwd=folder, env=os.environ | environment, capture_output=True, text=True, timeout=60)
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


def commit(folder, date):
    git = ("git", "-c", "user.name=test", "-c", "user.email=test@localhost")
    run(folder, *git, "add", "--all")
    run(folder, *git, "commit", "--allow-empty", "--no-gpg-sign", "--message", "Change", GIT_COMMITTER_DATE=date)
    return run(folder, "git", "rev-parse", "HEAD")[:7]


def said(folder):
    """By the package that lies in this folder."""
    return run(folder, sys.executable, "-SB", "-c", "import testbed; print(testbed.__version__)")


def build(folder, kind, out):
    run(folder, sys.executable, "-m", "hatchling", "build", "--target", kind, "--directory", out)
    (built,) = out.iterdir()
    return built


def wheel_version(folder, out):
    """What pip sees, which must be what the installed package says."""
    wheel = build(folder, "wheel", out)
    zipfile.ZipFile(wheel).extractall(out / "installed")
    version = wheel.name.split("-")[1]
    assert said(out / "installed") == version
    return version


@pytest.fixture
def clone(tmp_path):
    folder = tmp_path / "clone"
    for name in (*BUILD_FILES, "testbed/__init__.py", "testbed/version.py", "testbed/errors.py"):
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(CHECKOUT / name, folder / name)
    run(folder, "git", "init")
    return folder


def test_a_commit_has_one_version_however_it_is_built(clone, tmp_path):
    expected = f"0.2.20260304120000+g{commit(clone, NOON)}"
    assert said(clone) == expected
    assert wheel_version(clone, tmp_path / "from-git") == expected

    run(clone, "git", "archive", "--output", tmp_path / "source.tar", "HEAD")
    shutil.unpack_archive(tmp_path / "source.tar", tmp_path / "archive")
    assert wheel_version(tmp_path / "archive", tmp_path / "from-archive") == expected

    shutil.unpack_archive(build(clone, "sdist", tmp_path / "sdist"), tmp_path / "unpacked")
    assert wheel_version(next((tmp_path / "unpacked").iterdir()), tmp_path / "from-sdist") == expected

    (tmp_path / "archive" / "testbed" / "errors.py").write_text("# edited\n")
    assert Version(said(tmp_path / "archive")) > Version(expected)


def test_each_commit_and_each_edit_is_an_upgrade(clone):
    commit(clone, NOON)
    versions = ["0.1.0", said(clone)]
    (clone / "notes.txt").write_text("is no part of a build")
    assert said(clone) == versions[-1]
    for edited_s in (2e9, 2e9 + 1):
        (clone / "testbed" / "new.py").write_text("")
        os.utime(clone / "testbed" / "new.py", (edited_s, edited_s))
        versions.append(said(clone))
    commit(clone, LATER)
    versions.append(said(clone))
    (clone / "testbed" / "errors.py").unlink()
    versions.append(said(clone))
    assert sorted(set(versions), key=Version) == versions


def test_a_copy_without_its_history_claims_no_commit(clone, tmp_path):
    commit(clone, NOON)
    shutil.copytree(clone, clone / "inner", ignore=shutil.ignore_patterns(".git", "inner"))
    assert wheel_version(clone / "inner", tmp_path / "out").endswith("+nocommit")
