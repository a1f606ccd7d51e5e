"""A plug-in may import a module only when it first needs it. That must be the module whose digest was taken."""

import sys
from importlib.machinery import ModuleSpec, SourceFileLoader
from importlib.util import spec_from_file_location
from pathlib import Path
from types import CodeType


class _Loader(SourceFileLoader):
    def __init__(self, name: str, path: Path, text: bytes) -> None:
        super().__init__(name, str(path))
        self._text = text

    def get_code(self, fullname: str) -> CodeType:
        return compile(self._text, self.path, "exec", dont_inherit=True)


class _Finder:
    def __init__(self) -> None:
        self.modules: dict[str, tuple[Path, bytes]] = {}

    def find_spec(self, name: str, _path: object = None, target: object = None) -> ModuleSpec | None:
        """With a `target` it is a reload, which asks for the file as it is now."""
        if name not in self.modules or target is not None:
            return None
        path, text = self.modules[name]
        return spec_from_file_location(name, path, loader=_Loader(name, path, text))


_FINDER = _Finder()


def pin(modules: dict[str, tuple[Path, bytes]]) -> None:
    """Those that are not yet imported will be, from this text, whatever becomes of their files."""
    _FINDER.modules |= {name: source for name, source in modules.items() if name not in sys.modules}
    if _FINDER.modules and _FINDER not in sys.meta_path:
        sys.meta_path.insert(0, _FINDER)
