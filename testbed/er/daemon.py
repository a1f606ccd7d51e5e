"""The hub's one loop: it owns the bus and the leases, and resumes the task in progress after each message."""

import logging
import math
import time
from collections.abc import Coroutine
from contextlib import ExitStack, closing
from threading import Event

from testbed.backend import Backend
from testbed.bus import keys
from testbed.bus import messages as m
from testbed.bus.hub_socket import HubSocket
from testbed.bus.sockets import longest_wait_s
from testbed.er.claims import Claims
from testbed.er.ets import Ets
from testbed.er.further_ers import FurtherErs
from testbed.er.meter import MeterReader, reserve_meter
from testbed.er.meters import Meters
from testbed.er.positioner import PositionerControl
from testbed.er.slot_clock import SlotClock
from testbed.errors import DeviceError, TestbedError, explain
from testbed.findings import CheckError
from testbed.trial.link import Pause

log = logging.getLogger(__name__)

_MAX_WAITING = 100
_MAX_RECORDS = 1000  # in one message
_LONGEST_GOODBYE_S = 2.0
_IDLE: Pause = (math.inf, None)


def serve_er(backend: Backend, stop: Event) -> None:
    with ExitStack() as stack:
        # The port comes first: a second ER must fail before it touches the first one's meter.
        hub = stack.enter_context(closing(HubSocket(backend.config)))
        reserve_meter(stack, backend)
        stack.callback(backend.close)
        daemon = stack.enter_context(closing(_ErDaemon(backend, hub)))
        while not stop.is_set():
            daemon.step()
    log.info("stopped")


def _refusal(role: str | None, message: m.ToEr) -> str | None:
    """Why this key may not send this message. Whether a daemon's key fits its id is for its roll to say."""
    if role is None:
        return None
    if role.startswith(keys.VIEWER):
        return None if isinstance(message, m.FromViewer) else f"the key of {role} allows only status, monitor and watch"
    if isinstance(message, m.FromOperator) and not role.startswith(keys.OPERATOR):
        return f"the key of {role} cannot operate the bench"
    if role.startswith(keys.FURTHER_ER) and isinstance(message, m.FromEt):
        return f"the key of {role} cannot act as an ET"
    return None


class _ErDaemon:
    def __init__(self, backend: Backend, hub: HubSocket) -> None:
        self._backend, self._config, self._hub = backend, backend.config, hub
        self._shared = m.SharedConfig.of(self._config)
        self._outbox: m.Outbox = []
        self._claims = Claims(self._outbox, self._shared)
        self._ets = Ets(self._outbox, self._shared, m.Welcome(backend.start()))
        self._meter = MeterReader(backend)
        self._further = FurtherErs(self._outbox, self._shared, self._ets.break_run)
        self._rolls = (self._ets.roll, self._further.roll)
        self._meters = Meters(backend, self._meter, self._further)
        self._positioner = PositionerControl(backend)
        self._clock = SlotClock(backend, self._ets, self._meters, self._positioner)
        self._task: Coroutine[Pause, None, None] | None = self._open_meter()
        self._pause: Pause = (0.0, None)
        self._grant = self._sequence = 0  # whose run this is, and which of its requests the task serves
        self._monitors: set[bytes] = set()  # who waits for the power
        self._waiting_for_off: dict[bytes, float] = {}  # who waits for the ETs to confirm, and since when
        self._check_at = 0.0

    def step(self) -> None:
        until, wake_fd = self._pause
        envelope = self._hub.receive(until - time.monotonic(), wake_fd)
        now = time.monotonic()
        if now >= self._check_at:  # before the message: it may have waited through a stall
            self._check_deadlines(now)
        if envelope:
            self._handle(*envelope, now)
        if self._grant != self._claims.grant:
            self._grant = self._claims.grant
            self._abandon_request()
        self._resume_task()
        self._send()

    def close(self) -> None:
        self._claims.release("lost the bench, as the ER stops")
        self._ets.silence()
        self._send()
        if self._task:
            self._task.close()
        self._positioner.worker.close(wait=True)
        self._wait_for_silence()
        self._meter.worker.close(wait=True)

    def _wait_for_silence(self) -> None:
        """An ET's socket drops what it has not read when ours closes, and its RF would last out the lease."""
        give_up_at = time.monotonic() + min(self._shared.lease_s, _LONGEST_GOODBYE_S)
        while not self._ets.all_have_answered() and (now := time.monotonic()) < give_up_at:
            if envelope := self._hub.receive(give_up_at - now, None):
                route, role, message = envelope
                if isinstance(message, m.Report | m.Bye):  # nothing else is served any more
                    self._handle(route, role, message, now)

    def _handle(self, route: bytes, role: str | None, message: m.ToEr, now: float) -> None:
        if refusal := _refusal(role, message):
            self._outbox.append((route, m.Refused(refusal)))
        elif type(message) is m.Applied:
            self._ets.applied(route, message)
        elif isinstance(message, m.LocalOff):
            self._claims.turn_off("someone at an ET's machine", now - message.age_s)
        elif isinstance(message, m.FromEt):
            self._ets.handle(route, role, message, now, self._claims.lease_left(now))
        elif isinstance(message, m.FromFurtherEr):
            self._further.handle(route, role, message, now)
        elif isinstance(message, m.Bye):
            for roll in self._rolls:
                roll.disconnected(route, "was stopped")
            self._claims.handle(route, message if role is None or role.startswith(keys.OPERATOR) else m.Bye(), now)
        elif isinstance(message, m.Status):
            if not self._sequence:  # waking every ET would disturb a trial
                self._drop_disconnected()
            self._outbox.append((route, self._state()))
        elif isinstance(message, m.Off):
            self._claims.turn_off(message.who, now)
            if route not in self._waiting_for_off:  # a repeat must not void the confirmations that are in
                self._ets.turn_off()
            if len(self._waiting_for_off) < _MAX_WAITING:
                self._waiting_for_off.setdefault(route, now)
        elif not isinstance(message, m.ReadPower):
            if isinstance(message, m.Claim):
                self._drop_disconnected()
            self._claims.handle(route, message, now)
        elif self._sequence and self._meters.last:  # an extra reading would disturb the trial
            self._outbox.append((route, m.Done(0, readings=self._meters.last)))
        elif len(self._monitors) < _MAX_WAITING:
            self._monitors.add(route)

    def _check_deadlines(self, now: float) -> None:
        self._check_at = now + longest_wait_s(self._config) / 2
        self._claims.drop_silent(now)
        self._ets.roll.drop_silent(now)
        self._further.drop_silent(now)
        self._hub.report_failed_handshakes()
        self._backend.restart_emulator()
        self._send_records()
        for route, since in list(self._waiting_for_off.items()):
            if self._ets.all_have_answered() or now - since > self._shared.lease_s:
                self._outbox.append((route, self._state()))
                del self._waiting_for_off[route]

    def _resume_task(self) -> None:
        if self._task is None:
            if request := self._claims.take_request():
                self._task, self._sequence = self._serve(request), request.sequence
            elif self._monitors:
                self._task = self._serve_monitors()
            else:
                self._pause = _IDLE
                return
        try:
            self._pause = self._task.send(None)
        except StopIteration:
            self._task, self._sequence, self._pause = None, 0, (0.0, None)

    def _abandon_request(self) -> None:
        self._ets.end_run()
        self._clock.records.clear()
        if self._task and self._sequence:
            self._task.close()
            self._task, self._sequence = None, 0

    async def _open_meter(self) -> None:
        await self._meter.open()
        log.info("ER in %s mode, listening on %s", self._shared.mode, self._config.bus.address)

    async def _serve(self, request: m.Request) -> None:
        try:
            answer = await self._clock.carry_out(request)
        except (Exception, SystemExit) as error:  # a plug-in's bug too fails only the trial
            self._ets.end_run()
            failed_check = error.finding if isinstance(error, CheckError) else None
            answer = m.Done(request.sequence, failure=explain(error), failed_check=failed_check)
            log.warning("RF off: %s", answer.failure, exc_info=not isinstance(error, TestbedError))
        self._send_records()
        self._claims.tell_holder(answer)

    async def _serve_monitors(self) -> None:
        try:
            answer = m.Done(0, readings=await self._meters.read_for_monitors(lambda: self._claims.has_request))
        except DeviceError as error:
            answer = m.Done(0, failure=explain(error))
        self._outbox += [(route, answer) for route in self._monitors]
        self._monitors.clear()

    def _send_records(self) -> None:
        records = self._clock.records
        for first in range(0, len(records), _MAX_RECORDS):
            self._claims.tell_holder(m.Records(self._sequence, records[first : first + _MAX_RECORDS]))
        records.clear()

    def _send(self) -> None:
        for route, message in self._outbox:  # which a lost peer lengthens as we go
            if not self._hub.send(route, message):
                for roll in self._rolls:
                    roll.disconnected(route)
                self._claims.disconnected(route)
                self._pause = (0.0, None)
        self._outbox.clear()

    def _drop_disconnected(self) -> None:
        """Only a send that fails shows that a peer has gone."""
        for roll in self._rolls:
            roll.tell_all(m.PingNow())
        self._claims.tell_holder(m.Kept(0, busy=False))
        self._send()

    def _state(self) -> m.State:
        return m.State(
            shared=self._shared,
            ers=self._meters.states(),
            ets=self._ets.nodes(),
            armed=sorted(self._ets.maybe_on),
            holder=self._claims.who,
            reach=self._config.reach,
            positioner=self._positioner.device,
            campaign=self._claims.campaign,
            campaign_runs=self._claims.campaign_runs,
            underflows=self._ets.underflows,
            is_unhomed=self._positioner.is_unhomed,
        )
