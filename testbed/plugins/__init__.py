"""Finds radios, meters, positioners and protocols by name: our own, then installed entry points."""

import contextlib
import difflib
import pkgutil
from collections.abc import Iterable, Iterator, Mapping
from contextvars import ContextVar
from typing import TYPE_CHECKING, Generic, TypeVar, cast

from testbed.errors import InputError, explain
from testbed.plugins.digests import digest_of_plugin

if TYPE_CHECKING:
    from importlib.metadata import EntryPoint

T = TypeVar("T")


def suggest(word: str, valid: Iterable[str]) -> str:
    """The tail of an error message about a word that is not among `valid`."""
    choices = sorted(valid)
    nearest = difflib.get_close_matches(word[:100], choices, n=1, cutoff=0.0)
    return f"the nearest valid one is '{nearest[0]}' (valid: {', '.join(choices)})"


class Registry(Generic[T]):
    """Imports on first use, so a node loads only the drivers that it runs."""

    def __init__(self, noun: str, built_in: Mapping[str, str]) -> None:
        self._noun = noun
        self.built_in = built_in
        self._loaded: dict[str, T] = {}
        self._digests: dict[str, str] = {}  # of the plug-ins, as they were when they were loaded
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
        self[name]
        return {self.key(name): self._digests[name]} if name in self._digests else {}

    def require_unchanged(self, name: str) -> None:
        """A notebook keeps the code that it has loaded, while its workers would load the files."""
        entry = self._installed().get(name) if self.code(name) else None
        if entry and digest_of_plugin(entry) != self._digests[name]:
            raise InputError(f"the {self._noun} plug-in {name!r} has changed since this program loaded it; restart it")

    def available(self) -> dict[str, T]:
        """Imports all that will load. It is slow, and meant for explaining an error."""
        found = {}
        for name in self.names():
            with contextlib.suppress(InputError):
                found[name] = self[name]
        return found

    def _installed(self) -> "dict[str, EntryPoint]":
        from importlib.metadata import entry_points

        return {entry.name.lower(): entry for entry in entry_points(group=f"testbed.{self._noun}s")}

    def _load(self, name: str) -> T:
        if name in self.built_in:
            return cast(T, pkgutil.resolve_name(self.built_in[name]))
        installed = self._installed()
        if name not in installed:
            raise InputError(f"unknown {self._noun} {name!r:.80}; {suggest(name, self.names())}")
        try:
            plugin = installed[name].load()
            self._digests[name] = digest_of_plugin(installed[name])
        except (Exception, SystemExit) as error:
            raise InputError(f"the {self._noun} plug-in {name!r} does not load: {explain(error)}") from error
        return cast(T, plugin)
