"""The code that every host gets: this checkout, and each plug-in that is installed here."""

import json
import os
import subprocess
import sys
import tomllib
import zipfile
from collections.abc import Iterator
from importlib import metadata
from pathlib import Path
from urllib.parse import unquote, urlparse

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from testbed.errors import TestbedError

CHECKOUT = Path(__file__).resolve().parents[2]

_OUR_NAME = "sdr-testbed"
_BUILD_S = 900
_FIXED_DATE = {"SOURCE_DATE_EPOCH": "1600000000"}  # so that the same code gives the same wheel, and no change


def build_wheels(folder: Path) -> list[Path]:
    _build(folder, str(CHECKOUT), "--no-build-isolation")
    for source in plugin_sources():
        _build(folder, source)
    return sorted(folder.glob("*.whl"))


def plugin_sources() -> list[str]:
    """Where pip took each plug-in from."""
    plugins = (
        distribution
        for distribution in metadata.distributions()
        if any(entry.group.startswith("testbed.") for entry in distribution.entry_points)
    )
    return sorted(set(map(_source_of, plugins)))


def requirements(wheels: list[Path], ets_only: bool) -> list[str]:
    """The libraries that these wheels need on a host."""
    of_an_et = tomllib.loads((CHECKOUT / "pyproject.toml").read_text(encoding="utf-8"))["tool"]["testbed"]["et-needs"]
    distributions = list(map(_distribution, wheels))
    shipped = {canonicalize_name(distribution.name) for distribution in distributions}
    needed = set()
    for distribution in distributions:
        is_ours = canonicalize_name(distribution.name) == _OUR_NAME
        for requirement in _without_extras(distribution):
            name = canonicalize_name(requirement.name)
            is_left_out = ets_only and is_ours and name not in of_an_et
            if name not in shipped and not is_left_out:
                needed.add(str(requirement))
    return sorted(needed)


def _source_of(distribution: metadata.Distribution) -> str:
    origin = json.loads(distribution.read_text("direct_url.json") or "{}")
    if not origin:
        return f"{distribution.name}=={distribution.version}"
    url = origin["url"]
    inside = f"#subdirectory={origin['subdirectory']}" if "subdirectory" in origin else ""
    if repository := origin.get("vcs_info"):
        return f"{repository['vcs']}+{url}@{repository['commit_id']}{inside}"
    if url.startswith("file:") and not inside:
        return unquote(urlparse(url).path)
    return f"{url}{inside}"


def _build(folder: Path, source: str, *options: str) -> None:
    command = [sys.executable, "-m", "pip", "wheel", "--quiet", "--no-deps", "--wheel-dir", str(folder)]
    try:
        subprocess.run(
            [*command, *options, source],
            env=os.environ | _FIXED_DATE,
            capture_output=True,
            text=True,
            check=True,
            timeout=_BUILD_S,
        )
    except subprocess.SubprocessError as error:
        raise TestbedError(f"pip could not build {source}:\n{getattr(error, 'stderr', None) or error}") from None


def _distribution(wheel: Path) -> metadata.Distribution:
    (folder,) = (entry for entry in zipfile.Path(wheel).iterdir() if entry.name.endswith(".dist-info"))
    return metadata.PathDistribution(folder)


def _without_extras(distribution: metadata.Distribution) -> Iterator[Requirement]:
    """Any other marker is for the host's own pip to judge."""
    for requirement in map(Requirement, distribution.requires or ()):
        if "extra" not in str(requirement.marker):
            yield requirement
