"""Finds radios, meters, positioners and protocols by name: our own, then installed entry points."""

import contextlib
import difflib
import pkgutil
import traceback
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextvars import ContextVar
from typing import TYPE_CHECKING, Generic, TypeVar, cast

from testbed.errors import InputError, explain
from testbed.plugins.digests import digest_of_files
from testbed.plugins.pinned import pin
from testbed.plugins.sources import sources_of

if TYPE_CHECKING:
    from importlib.metadata import EntryPoint

T = TypeVar("T")

_MOST_LISTED = 12


def suggest(word: str, valid: Iterable[str]) -> str:
    """The tail of an error message about a word that is not among `valid`."""
    choices = sorted(valid)
    nearest = difflib.get_close_matches(word[:100], choices, n=1, cutoff=0.0)
    listed = f" (valid: {', '.join(choices)})" if len(choices) <= _MOST_LISTED else ""
    return f"the nearest valid one is '{nearest[0]}'{listed}"


class Registry(Generic[T]):
    """Imports on first use, so a node loads only the drivers that it runs."""

    def __init__(self, noun: str, built_in: Mapping[str, str]) -> None:
        self._noun = noun
        self.built_in = built_in
        self._loaded: dict[str, T] = {}
        self._digests: dict[str, dict[str, str]] = {}  # of each plug-in's files, as they were when it was loaded
        self._lent: ContextVar[Mapping[str, T]] = ContextVar(f"lent {noun}s")

    def __getitem__(self, name: str) -> T:
        if name in (lent := self._lent.get({})):
            return lent[name]
        if name not in self._loaded:
            self._loaded[name] = self._load(name)
        return self._loaded[name]

    @contextlib.contextmanager
    def including(self, objects: Mapping[str, T]) -> Iterator[None]:
        """These too are found, but only within the block and in its thread."""
        token = self._lent.set(objects)
        try:
            yield
        finally:
            self._lent.reset(token)

    def names(self) -> list[str]:
        return [*self.built_in, *self._installed()]

    def key(self, name: str) -> str:
        """What the results and the bus call a plug-in's digest."""
        return f"{self._noun} {name}"

    def code(self, name: str) -> dict[str, str]:
        """Loads it, and gives its digest by its key. Empty for one that is built in."""
        self[name]  # loading takes its digests
        return {self.key(name): digest_of_files(self._digests[name])} if name in self._digests else {}

    def code_by_file(self, name: str) -> dict[str, str]:
        """As `code`, and then each file's digest, so that a difference can be traced."""
        code = self.code(name)
        return code | {f"{self.key(name)}: {file}": digest for file, digest in self._digests.get(name, {}).items()}

    def is_shadowed(self, name: str) -> bool:
        """Whether a plug-in has the name of one that is built in, and so is never used."""
        return name in self.built_in and name in self._installed()

    def require_unchanged(self, name: str) -> None:
        """A notebook keeps the code that it has loaded, while its workers would load the files."""
        entries = self._installed().get(name) if self.code(name) else None
        if entries and sources_of(entries[0]).digests != self._digests[name]:
            raise InputError(f"the {self._noun} plug-in {name!r} has changed since this program loaded it; restart it")

    def available(self, on_error: Callable[[InputError], object] = lambda _: None) -> dict[str, T]:
        """Imports all that will load, which is slow."""
        found = {}
        for name in self.names():
            try:
                found[name] = self[name]
            except InputError as error:
                on_error(error)
        return found

    def _installed(self) -> "dict[str, list[EntryPoint]]":
        from importlib.metadata import entry_points

        installed: dict[str, list[EntryPoint]] = {}
        for entry in entry_points(group=f"testbed.{self._noun}s"):
            installed.setdefault(entry.name.lower(), []).append(entry)
        return installed

    def _load(self, name: str) -> T:
        if name in self.built_in:
            return cast(T, pkgutil.resolve_name(self.built_in[name]))
        installed = self._installed()
        if name not in installed:
            raise InputError(
                f"unknown {self._noun} {name!r:.80}: it is neither built in nor installed here as a plug-in; "
                f"{suggest(name, self.names())}"
            )
        entry, *others = installed[name]
        if rivals := {other.value for other in others} - {entry.value}:
            raise InputError(
                f"two plug-ins are named {name!r}: {entry.value} and {min(rivals)}; uninstall or rename one"
            )
        try:
            plugin = entry.load()
            sources = sources_of(entry)
        except (Exception, SystemExit) as error:
            raise InputError(
                f"the {self._noun} plug-in {name!r} does not load: {explain(error)}{_place_of(error)}"
            ) from error
        pin(sources.modules)
        self._digests[name] = sources.digests
        return cast(T, plugin)


def _place_of(error: BaseException) -> str:
    """The last line of a module's own body that was running."""
    frames = [frame for frame in traceback.extract_tb(error.__traceback__) if frame.name == "<module>"]
    return f" ({frames[-1].filename}, line {frames[-1].lineno})" if frames else ""
