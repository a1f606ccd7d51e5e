"""A hook of the build. It writes the version into a wheel or an sdist, which have no git to ask."""

import tempfile
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

_STAMP = "testbed/version.txt"


class StampVersion(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        """`version` is the kind of build. An editable install asks git each time, and an sdist has its stamp."""
        self._folder = tempfile.TemporaryDirectory()
        if version == "editable" or Path(self.root, _STAMP).exists():
            return
        stamp = Path(self._folder.name, "version.txt")
        stamp.write_text(self.metadata.version, encoding="ascii")
        build_data["force_include"][str(stamp)] = _STAMP

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        self._folder.cleanup()
