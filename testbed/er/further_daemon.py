"""A further ER's one loop: it has a meter and no lease, and only answers the hub."""

import logging
import time
from collections.abc import Coroutine
from contextlib import ExitStack, closing
from threading import Event

from testbed.backend import Backend
from testbed.bus import keys
from testbed.bus import messages as m
from testbed.bus.membership import Membership
from testbed.bus.peer import Peer
from testbed.er.meter import MeterReader, reserve_meter
from testbed.errors import DeviceError, RefusedError, TestbedError, explain
from testbed.trial.link import Pause

log = logging.getLogger(__name__)

_RETRY_EVERY_S = 0.5

_Task = Coroutine[Pause, None, None]


def serve_further_er(backend: Backend, stop: Event) -> None:
    config = backend.config
    er = backend.er.section.id
    with ExitStack() as stack:
        reserve_meter(stack, backend)
        peer = stack.enter_context(closing(Peer(config, keys.role_of("ER", er), m.ToFurtherEr)))
        stack.callback(backend.close)
        backend.start_meter()
        daemon = stack.enter_context(closing(_FurtherErDaemon(backend, peer)))
        log.info("ER %d in %s mode; looking for the hub at %s", er, config.bench.mode, config.bus.address)
        while not stop.is_set():
            daemon.step()
    log.info("stopped")


class _FurtherErDaemon:
    """It opens its meter once it is welcome, so a second daemon with its id never touches the first one's."""

    def __init__(self, backend: Backend, peer: Peer) -> None:
        self._backend = backend
        self._peer = peer
        self._id = backend.er.section.id
        self._membership = Membership(peer, backend.config.bus.lease_s, time.monotonic())
        self._meter = MeterReader(backend)
        self._state = self._meter.state()  # as last reported
        self._task: _Task | None = None
        self._has_opened = False
        self._waiting: m.Ask | None = None
        self._last_sequence = 0
        self._retry_at = 0.0

    def step(self) -> None:
        message = self._peer.receive(None, self._meter.worker.wake_fd if self._task else None)
        now = time.monotonic()
        if message is not None:
            self._membership.heard_at = now
            self._handle(message)
        self._resume_task(now)
        if now >= self._membership.speak_at:
            self._membership.speak(now, self._hello, lambda: m.ErReport(self._state))

    def close(self) -> None:
        self._peer.send(m.Bye())
        if self._task:
            self._task.close()
        self._meter.worker.close(wait=True)

    def _handle(self, message: m.ToFurtherEr) -> None:
        membership = self._membership
        match message:
            case m.Ask() if membership.joined and message.sequence > self._last_sequence:
                self._last_sequence = message.sequence
                self._waiting = message
                if self._task and self._has_opened:  # nobody waits for its result any more
                    self._task.close()
                    self._task = None
            case m.PingNow():
                membership.speak_at = 0.0
            case m.Welcome() if not membership.joined:
                self._last_sequence = 0  # a hub that has restarted counts anew
                membership.join()
            case m.HelloAgain() if membership.joined:
                membership.leave("the ER no longer knows it")
            case m.Refused():
                raise RefusedError(f"the hub refused ER {self._id}: {message.reason}")

    def _hello(self) -> m.ErHello:
        return m.ErHello(self._id, self._membership.instance, m.SharedConfig.of(self._backend.config), self._state)

    def _resume_task(self, now: float) -> None:
        while task := self._task or self._next_task(now):
            self._task = task
            try:
                task.send(None)
            except StopIteration:
                self._task = None
            else:
                return

    def _next_task(self, now: float) -> _Task | None:
        if not self._membership.joined:
            return None
        if not self._has_opened:
            return self._open_meter()
        if ask := self._waiting:
            self._waiting = None
            return self._answer(ask)
        if self._state.node.problem and now >= self._retry_at:
            self._retry_at = now + _RETRY_EVERY_S
            return self._retry_meter()
        return None

    async def _open_meter(self) -> None:
        """A failure ends the daemon: at start, an absent meter is most likely a wrong config."""
        await self._meter.open()
        self._has_opened = True
        self._report()
        log.info("meter: %s", self._meter.device)

    async def _retry_meter(self) -> None:
        """It counts as working only once it has given a sample."""
        try:
            await self._meter.read(1)
        except DeviceError:
            pass
        else:
            log.info("meter: %s, working again", self._meter.device)
        self._report()

    async def _answer(self, ask: m.Ask) -> None:
        job = ask.job
        reading = None
        failure = ""
        try:
            self._meter.tune(job.frequency_hz)
            if isinstance(job, m.Read):
                self._backend.feed_meter(job.input_w)
                reading = await self._meter.read(job.averages or self._backend.er.section.averages)
            else:
                self._backend.new_meter(job.world, job.seed, job.trial, job.goes_on)
                await self._meter.open()
        except (Exception, SystemExit) as error:  # a plug-in's bug too fails only the trial
            failure = explain(error)
            log.warning("%s", failure, exc_info=not isinstance(error, TestbedError))
        if reading is None:  # first, so that the hub knows the meter's state when it has the answer
            self._report()
        self._peer.send(m.Answer(ask.run, ask.sequence, reading, failure))

    def _report(self) -> None:
        self._state = self._meter.state()
        if self._membership.joined:
            self._peer.send(m.ErReport(self._state))
