"""Digests of code. One is the same on every machine and Python, however the code was installed."""

import ast
import hashlib
import sys
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from importlib.metadata import EntryPoint

_DIGITS = 12


def digest_of_parts(parts: Iterable[bytes]) -> str:
    whole = hashlib.sha256()
    for part in parts:
        whole.update(hashlib.sha256(part).digest())
    return whole.hexdigest()[:_DIGITS]


def digest_of_package(folder: Path) -> str:
    return digest_of_parts(_parts({path.relative_to(folder).as_posix(): path for path in folder.rglob("[!.]*.py")}))


def digest_of_plugin(entry: "EntryPoint") -> str:
    """Of a plug-in that is loaded: its module, and all of its own that this imports, also within functions."""
    sources = _own_sources(entry)
    if not sources:  # compiled, or in a zip file
        return digest_of_parts([entry.value.encode(), entry.dist.version.encode() if entry.dist else b""])
    return digest_of_parts([f"{entry.module}:{entry.attr}".encode(), *_parts(sources)])


def is_installed(module: str) -> bool:
    """As against one of the user's own files, or a notebook."""
    package = module.partition(".")[0]
    if package in ("testbed", "msgspec") or package in sys.stdlib_module_names:
        return True
    file = getattr(sys.modules.get(module), "__file__", None) or ""
    folders = file.replace("\\", "/").split("/")
    return "site-packages" in folders or "dist-packages" in folders


def _parts(files: Mapping[str, Path]) -> Iterator[bytes]:
    for name in sorted(files):
        yield name.encode()
        yield files[name].read_bytes().replace(b"\r\n", b"\n")  # as git changes them on Windows


def _own_sources(entry: "EntryPoint") -> dict[str, Path]:
    """By the names of the modules. They are read, and not imported."""
    file = Path(getattr(sys.modules.get(entry.module), "__file__", None) or "")
    if file.suffix != ".py" or not file.is_file():
        return {}
    root = file.parents[entry.module.count(".") + (file.name == "__init__.py")]
    installed = _installed_files(entry, file)
    sources: dict[str, Path] = {}
    waiting = list(_with_packages(entry.module))
    while waiting:
        module = waiting.pop()
        source = _source_under(root, module)
        if module in sources or source is None or (installed and source not in installed):
            continue
        sources[module] = source
        for imported in _imports(module, source):
            waiting += _with_packages(imported)
    return sources


def _installed_files(entry: "EntryPoint", file: Path) -> set[Path]:
    """Empty if the plug-in runs from a folder of its own, as after `pip install --editable`."""
    listed = entry.dist.files if entry.dist else None
    files = {Path(str(path.locate())) for path in listed or ()}
    return files if file in files else set()


def _source_under(root: Path, module: str) -> Path | None:
    parts = module.split(".")
    if parts[0] == "testbed" or parts[0] in sys.stdlib_module_names:
        return None
    place = root.joinpath(*parts)
    if _is_spelt_so(place) and (place / "__init__.py").is_file():
        return place / "__init__.py"
    return place.with_suffix(".py") if _is_spelt_so(place.with_suffix(".py")) else None


def _is_spelt_so(path: Path) -> bool:
    """On macOS and Windows, the class Climb would otherwise pass for the file climb.py."""
    return path.exists() and path.name in {other.name for other in path.parent.iterdir()}


def _with_packages(module: str) -> Iterator[str]:
    parts = module.split(".")
    for length in range(1, len(parts) + 1):
        yield ".".join(parts[:length])


def _imports(module: str, source: Path) -> Iterator[str]:
    """Also the names that `from` takes, since each may be a module."""
    package = module.split(".") if source.name == "__init__.py" else module.split(".")[:-1]
    try:
        tree = ast.parse(source.read_bytes())
    except (SyntaxError, ValueError):  # it fails when it is imported, if it ever is
        return
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = package[: len(package) - node.level + 1] if node.level else []
            origin = [*base, node.module] if node.module else base
            yield from (".".join([*origin, alias.name]) for alias in node.names)
