"""Silencing a bench now, and saying no more about it than is known."""

import logging
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from dataclasses import dataclass, field, replace

from msgspec import structs

from testbed import presence
from testbed.backend import Backend
from testbed.bench.connection import Connection, er_is_listening
from testbed.bus import messages as m
from testbed.config import Config
from testbed.config.salvage import Salvage, simulated_ets
from testbed.errors import BenchError, DeviceError, TestbedError, explain
from testbed.modes import backend_for

log = logging.getLogger(__name__)

_BUSY_S = 12.0
_RETRY_S = 0.25


@dataclass(frozen=True)
class Outcome:
    silent: bool
    how: str


@dataclass
class Silencing:
    """`dangers` are the reasons, besides a radio that is not silent, why RF may be on or come back."""

    outcomes: dict[int, Outcome] = field(default_factory=dict)
    bus_trouble: str = ""
    dangers: list[str] = field(default_factory=list)


def silence_bench(salvage: Salvage) -> Silencing:
    """Through the ER, then directly for each radio whose daemon did not confirm."""
    address = salvage.config.address
    listening = er_is_listening(salvage.config)
    result = Silencing()
    state = None
    try:
        state = _ask_the_er(salvage.config, listening)
    except TestbedError as error:  # also for want of the operator's key
        result.bus_trouble = str(error)
    config = _as_it_runs(salvage.config, state)
    if state and state.shared.mode == config.bench.mode:  # else its daemons speak for other radios
        confirmed = (et for et, node in state.ets.items() if not node.problem and et not in state.armed)
        result.outcomes = dict.fromkeys(confirmed, Outcome(True, "its daemon confirms"))
    known = config.ets.keys() | ({*state.ets, *state.armed} if state else set())
    unconfirmed = known - result.outcomes.keys()
    result.outcomes |= _silence_directly(config, unconfirmed, here=False)
    for et, disagreement in (state.wired_otherwise(config) if state else {}).items():
        if et in unconfirmed:  # what was written to is not its radio
            result.outcomes[et] = Outcome(False, disagreement)
    # Off Linux, a loopback address can only be a tunnel to an ER elsewhere.
    is_all_in_sight = address.is_loopback and presence.can_look()
    may_be_held = listening or not is_all_in_sight or presence.present("operator", address.to_connect)
    if may_be_held and not state:
        result.dangers.append(
            "the ER was not reached to stop whoever holds the bench, who may turn RF on again; see that they stop"
        )
    result.dangers += _doubts(salvage, config)
    return result


def silence_local(salvage: Salvage, ids: tuple[int, ...]) -> Silencing:
    """With no bus. `ids`, if given, are the radios of this machine."""
    config = _as_it_runs(salvage.config, None)
    if not salvage.bus_doubts and not salvage.radio_doubts:
        config.require_ets(ids)
    radios = {config.ets_on_the_radio_of(et)[0] for et in ids}
    outcomes = _silence_directly(config, set(ids or config.ets), here=len(radios) == 1)
    result = Silencing(outcomes)
    address = config.address.to_connect
    if not ids:  # else it may be systemd, whose campaign is meant to go on
        result.dangers = _doubts(salvage, config)
        if not presence.can_look():
            result.dangers.append(
                "--local needs Linux to see who may turn RF on again, and to stop the daemons; run `testbed off`"
            )
        elif presence.present("operator", address) and not any(presence.present("et", address, et) for et in outcomes):
            result.dangers.append("an operator on this machine will turn RF on when the ETs return; run `testbed off`")
    return result


def _ask_the_er(config: Config, listening: bool) -> m.State:
    if not listening:
        raise BenchError(f"no ER answers at {config.bus.address}")
    with closing(Connection(config, "off")) as connection:
        return connection.off(wait_s=config.bus.lease_s + 2)


def _doubts(salvage: Salvage, config: Config) -> list[str]:
    doubts = salvage.bus_doubts
    if config.bench.mode == "hardware":
        doubts = doubts + salvage.radio_doubts
        if not doubts and not config.ets:
            doubts = ["it lists no radio"]
    return [f"{config.path}: {doubt}" for doubt in doubts]


def _as_it_runs(config: Config, state: m.State | None) -> Config:
    """Daemons may have been given another mode than the file's. The most real one that anybody names counts."""
    mode = next(
        mode
        for mode in ("hardware", "emulated", "mock")
        if mode == config.bench.mode or presence.present("et", config.address.to_connect, mode)
    )
    if state and mode != "hardware":
        mode = state.shared.mode
    ets = config.ets if mode == "hardware" else simulated_ets(config)
    return replace(config, bench=structs.replace(config.bench, mode=mode), ets=ets)


def _silence_directly(config: Config, ids: set[int], here: bool) -> dict[int, Outcome]:
    """All at once, so that one dead radio does not delay the others. `here`: they are on this machine."""
    radios = _Radios(config, backend_for(config), here)
    firsts = sorted({config.ets_on_the_radio_of(et)[0] for et in ids})
    with ThreadPoolExecutor(max_workers=32) as pool:
        outcomes = zip(firsts, pool.map(radios.silence, firsts), strict=True)
        return {et: outcome for first, outcome in outcomes for et in config.ets_on_the_radio_of(first)}


@dataclass(frozen=True)
class _Radios:
    """The radios, reached without the bus. Each goes by the ET on its first channel."""

    config: Config
    backend: Backend
    are_here: bool

    def silence(self, et: int) -> Outcome:
        """A dead daemon's guard may hold the radio for some seconds, and so may the daemon that replaces it."""
        give_up_at = time.monotonic() + _BUSY_S
        has_warned = False
        while True:
            for each in self.config.ets_on_the_radio_of(et):  # so that none turns the radio on again
                presence.ask_off("et", self.config.address.to_connect, each)
            may_be_busy = False
            try:
                outcome = self._write_off(et)
            except DeviceError as error:
                outcome = Outcome(False, explain(error))
                may_be_busy = self._may_be_busy(et)
            except Exception as error:  # whatever one radio does, the others must still be silenced
                outcome = Outcome(False, explain(error))
            if outcome.silent:
                return outcome
            if self._daemon_confirms(et):  # a radio on USB opens for its daemon alone
                return Outcome(True, "its daemon confirms")
            if not may_be_busy or time.monotonic() >= give_up_at:
                return outcome
            if not has_warned:
                log.warning("ET %d is not confirmed silent: %s; trying again for %g s", et, outcome.how, _BUSY_S)
                has_warned = True
            time.sleep(_RETRY_S)

    def _write_off(self, et: int) -> Outcome:
        config = self.config
        if et not in config.ets and not self.backend.simulated:
            return Outcome(False, f"its daemon does not confirm, and {config.path} does not say where its radio is")
        how = self.backend.force_off(et)
        twins = self._at_the_same_address(et)
        if twins and not self.are_here:  # each Pi may have its own Pluto at one address
            return Outcome(False, f"ET {twins[0]} has the same address, so the radio reached from here may be that one")
        return Outcome(True, how)

    def _at_the_same_address(self, et: int) -> list[int]:
        names = self.backend.radio_names(et)
        if not names:
            return []
        return [other for other in self.config.radios if other != et and self.backend.radio_names(other) == names]

    def _may_be_busy(self, et: int) -> bool:
        with suppress(Exception):  # its driver may be what fails
            return self.backend.radio(et).may_be_busy()
        return False

    def _daemon_confirms(self, et: int) -> bool:
        wait_s = min(self.config.bus.lease_s, 2.0)
        mode = presence.ask_off("et", self.config.address.to_connect, et, wait_s=wait_s)
        return mode == self.config.bench.mode  # one in another mode speaks for another radio
