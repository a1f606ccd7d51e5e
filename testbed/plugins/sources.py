"""Which files are a plug-in's own. They are read, and not imported."""

import ast
import sys
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

from testbed.plugins.digests import digest_of_file

if TYPE_CHECKING:
    from importlib.metadata import EntryPoint

_NOT_DATA = ("", ".py", ".pyc", ".log", ".md")
_WRITTEN_BY_A_BUILD = ("_version", "__version__")
_NEVER_TRUE = ("__name__ == '__main__'", "TYPE_CHECKING", "typing.TYPE_CHECKING")


@dataclass
class Sources:
    modules: dict[str, tuple[Path, bytes]] = field(default_factory=dict)  # by their names
    digests: dict[str, str] = field(default_factory=dict)  # of modules and data files, by their paths as installed


def is_installed(module: str) -> bool:
    """As against one of the user's own files, or a notebook."""
    package = module.partition(".")[0]
    if package in ("testbed", "msgspec") or package in sys.stdlib_module_names:
        return True
    file = getattr(sys.modules.get(module), "__file__", None) or ""
    folders = file.replace("\\", "/").split("/")
    return "site-packages" in folders or "dist-packages" in folders


def sources_of(entry: "EntryPoint") -> Sources:
    """Of a plug-in that is loaded: its module, all of its own that this imports, and the data files that they name."""
    sources = Sources(digests={"its entry point": digest_of_file(f"{entry.module}:{entry.attr}".encode())})
    file = Path(getattr(sys.modules.get(entry.module), "__file__", None) or "")
    if file.suffix != ".py" or not file.is_file():  # compiled, or in a zip file
        sources.digests["its version"] = entry.dist.version if entry.dist else ""
        return sources
    root = file.parents[entry.module.count(".") + (file.name == "__init__.py")]
    installed = _installed_files(entry, file)
    waiting = list(_with_packages(entry.module))
    while waiting:
        module = waiting.pop()
        source = _source_under(root, module)
        if module in sources.modules or source is None or (installed and source not in installed):
            continue
        text = source.read_bytes()
        nodes = list(_nodes(text))
        sources.modules[module] = (source, text)
        sources.digests[source.relative_to(root).as_posix()] = digest_of_file(text)
        for data in _data_files(root, source, nodes):
            if not installed or data in installed:
                sources.digests[data.relative_to(root).as_posix()] = digest_of_file(data.read_bytes())
        for imported in _imports(module, source, nodes):
            waiting += _with_packages(imported)
    return sources


def _installed_files(entry: "EntryPoint", file: Path) -> set[Path]:
    """Empty if the plug-in runs from a folder of its own, as after `pip install --editable`."""
    listed = entry.dist.files if entry.dist else None
    files = {Path(str(path.locate())) for path in listed or ()}
    return files if file in files else set()


def _source_under(root: Path, module: str) -> Path | None:
    parts = module.split(".")
    if parts[0] == "testbed" or parts[0] in sys.stdlib_module_names or parts[-1] in _WRITTEN_BY_A_BUILD:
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


def _nodes(text: bytes) -> Iterator[ast.AST]:
    """All that can run once the module is imported."""
    try:
        waiting: list[ast.AST] = [ast.parse(text)]
    except (SyntaxError, ValueError):  # it fails when it is imported, if it ever is
        return
    while waiting:
        node = waiting.pop()
        yield node
        if isinstance(node, ast.If) and ast.unparse(node.test) in _NEVER_TRUE:
            waiting += node.orelse
        else:
            waiting += ast.iter_child_nodes(node)


def _imports(module: str, source: Path, nodes: list[ast.AST]) -> Iterator[str]:
    """Also the names that `from` takes, since each may be a module."""
    package = module.split(".") if source.name == "__init__.py" else module.split(".")[:-1]
    for node in nodes:
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = package[: len(package) - node.level + 1] if node.level else []
            origin = [*base, node.module] if node.module else base
            yield from (".".join([*origin, alias.name]) for alias in node.names)


def _data_files(root: Path, source: Path, nodes: list[ast.AST]) -> list[Path]:
    """Those whose names stand in the module: anywhere in its package, or beside it if it has none."""
    texts = (node.value for node in nodes if isinstance(node, ast.Constant) and isinstance(node.value, str))
    names = {text.rpartition("/")[2] for text in texts}
    top = root / source.relative_to(root).parts[0]
    candidates = top.rglob("*") if top.is_dir() else root.iterdir()
    return [path for path in candidates if path.name in names and path.suffix not in _NOT_DATA and path.is_file()]
