"""The starter config, and what a command loads before it starts."""

import subprocess
import sys

from testbed.config import load_config
from tests.helpers import failed, succeeded


def test_init_writes_the_starter_config_once(lab):
    succeeded(lab.run("init"))
    assert len(load_config(lab.folder / "configs" / "lab.toml").ets) == 5
    assert "File exists" in failed(lab.run("init"), 2)


def test_help_and_the_et_daemon_import_nothing_heavy():
    def heavy(statement, modules):
        code = f"import sys; {statement}; print(*sorted(sys.modules.keys() & {modules}))"
        return subprocess.check_output([sys.executable, "-c", code], text=True, timeout=60).split()

    assert heavy("import testbed.cli", {"numpy", "zmq", "msgspec", "rich", "click"}) == ["click"]
    assert heavy("import testbed.et.daemon", {"numpy", "matplotlib", "rich", "iio", "zmq"}) == ["zmq"]
    assert heavy("import testbed.cli.daemons, testbed.et.daemon, testbed.er.daemon", {"flask", "bokeh"}) == []
