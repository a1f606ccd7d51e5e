"""The daemons and the RF, as the ER tells of them. It is only ever asked for its status."""

import math
import threading
import time
from collections.abc import Collection
from contextlib import closing
from typing import Any

from testbed.bench.connection import Connection
from testbed.bus import keys
from testbed.bus.messages import State
from testbed.config import Config
from testbed.errors import BenchError, InputError, RefusedError, TestbedError
from testbed.protocols.receivers import HUB
from testbed.watch.results import clipped

_ASK_EVERY_S, _ANSWER_S, _AFTER_REFUSAL_S = 0.7, 0.95, 5.0
_BELIEVED_S = 2.5
_MOST_NODES = 80


class LiveBench:
    """Asks from a thread of its own, so that an absent ER delays nothing. With no `config`, `trouble` says why."""

    def __init__(self, config: Config | None, trouble: str = "the ER has not answered yet") -> None:
        self.trouble = trouble
        self._answer: tuple[float, State | None] = (-math.inf, None)
        self._stop, self.has_tried = threading.Event(), threading.Event()
        if config:
            threading.Thread(target=self._keep_asking, args=(config,), name="bench", daemon=True).start()
        else:
            self.has_tried.set()

    def state(self, now: float) -> State | None:
        heard_at, state = self._answer
        return state if now - heard_at < _BELIEVED_S else None

    def close(self) -> None:
        self._stop.set()

    def _keep_asking(self, config: Config) -> None:
        while not self._stop.is_set():
            try:
                role = keys.role_at_hand(config.bus.keys, keys.VIEWER, keys.OPERATOR, keys.VIEWER)
                with closing(Connection(config, "watch", role)) as connection:
                    while not self._stop.is_set():
                        self._ask(connection, config)
            except TestbedError as error:
                self.trouble = str(error) + "; or give watch a --config" * isinstance(error, InputError)
                self.has_tried.set()
                self._stop.wait(_AFTER_REFUSAL_S)

    def _ask(self, connection: Connection, config: Config) -> None:
        try:
            state = connection.status(_ANSWER_S)
            self._answer = (time.monotonic(), state)
        except RefusedError:
            raise
        except BenchError:
            pass
        self.trouble = f"no ER answers at {config.bus.address}"  # for when the last answer is too old
        self.has_tried.set()
        self._stop.wait(_ASK_EVERY_S)


def daemons(state: State, ets: Collection[int], ers: Collection[int] = ()) -> list[dict[str, str]]:
    """Of a large bench, those in trouble come first."""
    rows = []
    for er in sorted({*ers, *state.ers}):
        node = state.ers[er].node if er in state.ers else None
        name = "ER" if er == HUB else f"ER {er}"
        rows.append((name, state.er_condition(er), node.host if node else "", node.device if node else ""))
    for et in sorted({*ets, *state.ets, *state.armed}):
        node = state.ets.get(et)
        rows.append((f"ET {et}", state.condition(et), node.host if node else "", node.device if node else ""))
    if len(rows) > _MOST_NODES:
        rows = sorted(rows, key=lambda row: row[1] in ("ready", "armed", "silent"))[:_MOST_NODES]
    return [
        {"node": name, "state": clipped(condition, 200), "host": clipped(host, 40), "device": clipped(device, 100)}
        for name, condition, host, device in rows
    ]


def with_states(receivers: list[dict[str, Any]], state: State | None) -> list[dict[str, Any]]:
    """Adds the state of each one's daemon, which is None if the hub cannot be reached."""
    return [each | {"state": clipped(state.er_condition(each["er"]), 200) if state else None} for each in receivers]


def rf(state: State | None, trouble: str, mode: str, ets: Collection[int], on_the_bus: bool) -> dict[str, Any]:
    """RF is called off only when every ET has said so. `on_the_bus`: there may be daemons, even if none answers."""
    if state and mode == "hardware" != state.shared.mode:
        trouble, state = f"the ER that answers is in {state.shared.mode} mode, so it knows of no real radio", None
    simulated = (state.shared.mode if state else mode) != "hardware"
    if not state:
        verdict, why = ("unknown", trouble) if on_the_bus else ("off", "no radio takes part")
    elif armed := [et for et in state.armed if et in state.ets and state.holder]:
        verdict, why = "on", f"{_listed(armed)} armed"
    elif unsure := [et for et in sorted({*ets, *state.ets, *state.armed}) if state.condition(et) != "silent"]:
        verdict, why = "unknown", f"{_listed(unsure)} not known to be silent"
    else:
        verdict, why = "off", "every ET is silent"
    return {"rf": verdict, "rf_simulated": simulated, "rf_reason": clipped(why, 400)}


def _listed(ets: list[int]) -> str:
    if len(ets) > 8:
        return f"{len(ets)} ETs are"
    return f"ET {ets[0]} is" if len(ets) == 1 else f"ETs {', '.join(map(str, ets))} are"
