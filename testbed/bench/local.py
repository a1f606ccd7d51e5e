"""The daemons of a simulated bench, when nobody has started them by hand."""

import os
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

from testbed.bus.keys import Kind
from testbed.children import Child
from testbed.config import Config
from testbed.errors import InputError, TestbedError

MAX_LOCAL_ETS = 256


class LocalDaemons:
    def __init__(self, config: Config) -> None:
        if len(config.ets) > MAX_LOCAL_ETS:
            raise InputError(
                f"{config.path}: {len(config.ets)} ETs are more than the {MAX_LOCAL_ETS} daemons that one machine "
                "will start; use `testbed simulate`"
            )
        self._file = None
        if not config.on_disk:  # a file in memory, which lasts exactly as long as this process needs it
            self._file = os.fdopen(os.memfd_create("config"), "wb", buffering=0)
            self._file.write(config.text.encode())
            config = replace(config, path=Path(f"/proc/{os.getpid()}/fd/{self._file.fileno()}"))
        self._config = config
        self.er = Child("the ER", config, "er")
        self._members: dict[str, Child] = {}  # the ETs and the further ERs, by name

    def start_er(self) -> None:
        self.er = self._running(self.er, "the ER", "er")

    def start(self, members: Iterable[tuple[Kind, int]]) -> None:
        for kind, number in members:
            if kind == "ET":
                number = self._config.ets_on_the_radio_of(number)[0]
            name = f"{kind} {number}"
            self._members[name] = self._running(self._members.get(name), name, kind.lower(), "--id", str(number))

    def stop(self) -> None:
        """ETs first: they must reach their radios, which in emulated mode end with the ER."""
        for child in self._members.values():
            child.ask_to_stop()
        for child in (*self._members.values(), self.er):
            child.stop()
        if self._file:
            self._file.close()

    def _running(self, child: Child | None, name: str, *arguments: str) -> Child:
        if child and child.alive:
            return child
        if child and child.gave_up:
            raise TestbedError(child.start_error())
        if child:
            child.stop()
        return Child(name, self._config, *arguments)
