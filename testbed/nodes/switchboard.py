"""The ER's side of the bus: passes each message to whoever it concerns, even in the middle of a slot."""

import time

import msgspec

from testbed.bus import keys
from testbed.bus import messages as m
from testbed.bus.hub import Hub
from testbed.bus.sockets import longest_wait_s
from testbed.config import Config
from testbed.nodes.custody import Custody
from testbed.nodes.fleet import Fleet
from testbed.nodes.identity import this_node
from testbed.nodes.receiver import Receiver
from testbed.signals import StopFlag

_MAX_WAITING = 100
_MAX_DRAINED = 1000  # so that a flood of messages cannot stop the slots


class Switchboard:
    def __init__(self, config: Config, hub: Hub, stop: StopFlag) -> None:
        self.hub, self.stop, self.terms = hub, stop, m.Terms.of(config)
        self.receiver = Receiver(config, self.drain)
        self.custody = Custody(hub, self.terms, on_release=lambda: self.fleet.end_run())
        self.fleet: Fleet = Fleet(hub, self.terms, self.receiver.welcome, self.custody.lease_left)
        self.peeks: set[bytes] = set()
        self.open_for_business = False
        self._meter_config = meter_config(config)
        self._offs: dict[bytes, float] = {}
        self._chores_every_s = longest_wait_s(config) / 2
        self._chores_at = 0.0

    def attend(self, wait_s: float | None = None) -> bool:
        """Handles at most one message, and whatever is due. False if no message came."""
        envelope = self.hub.receive(wait_s)
        if envelope:
            route, role, message = envelope
            if isinstance(message, m.FromEt) and (not isinstance(message, m.Bye) or self.fleet.knows(route)):
                self.fleet.handle(route, role, message)
            else:
                self._serve_operator(route, role, message)
        now = time.monotonic()
        if now >= self._chores_at:
            self._do_chores(now)
        return envelope is not None

    def drain(self) -> None:
        for _ in range(_MAX_DRAINED if self.open_for_business else 0):
            if not self.attend(0):
                return

    def drain_if_due(self, now: float) -> None:
        if now >= self._chores_at:
            self.drain()

    def _serve_operator(self, route: bytes, role: str | None, message: m.FromOperator) -> None:
        if role is not None and not role.startswith(keys.OPERATOR):
            self.hub.complaints.add(f"refused the key of {role} as an operator")
            self.hub.send(route, m.Refused(f"the key of {role} cannot operate the bench"))
        elif isinstance(message, m.Status):
            self.fleet.call_roll()
            self.custody.call_roll()
            self.hub.send(route, self._state(self.fleet.nodes()))
        elif isinstance(message, m.Off):
            self.custody.turn_off(message.who)
            self.fleet.silence()
            if len(self._offs) < _MAX_WAITING:
                self._offs.setdefault(route, time.monotonic())
        elif not isinstance(message, m.Peek):
            self.custody.handle(route, message)
        elif self.custody.holder and self.custody.holder.busy and self.receiver.last:
            self.hub.send(route, m.Peeked(self.receiver.last, ""))  # an extra reading would disturb the trial
        elif len(self.peeks) < _MAX_WAITING:
            self.peeks.add(route)

    def _do_chores(self, now: float) -> None:
        self._chores_at = now + self._chores_every_s
        self.custody.drop_silent()
        self.fleet.drop_silent(now)
        self.hub.report_failed_handshakes()
        self.receiver.look_after_emulator()
        for route, since in list(self._offs.items()):
            confirmed = self.fleet.nodes(reported_since=since)
            if len(confirmed) == len(self.fleet) or now - since > self.terms.lease_s:
                self.hub.send(route, self._state(confirmed))
                del self._offs[route]

    def _state(self, ets: dict[int, m.Node]) -> m.State:
        instrument, holder = self.receiver.instrument, self.custody.holder
        return m.State(
            terms=self.terms,
            er=this_node(instrument.device, instrument.problem) if instrument else this_node("mock meter"),
            meter_config=self._meter_config,
            quantity=self.receiver.quantity(holder.claim.scene if holder else None),
            unit=self.receiver.unit,
            ets=ets,
            armed=sorted(self.fleet.gains_db),
            holder=holder.claim.who if holder else None,
        )


def meter_config(config: Config) -> dict[str, str]:
    """The keys of [er] that the ER takes from its own config and not from the operator's."""
    given = msgspec.structs.asdict(config.er.scale) | msgspec.structs.asdict(config.er.driver)
    if config.er.scale.calibration_file:
        given["calibration_file"] = config.er.scale.calibration_file.rpartition("/")[2]
    return {"meter": config.er.section.meter} | {key: str(value) for key, value in given.items() if value is not None}
