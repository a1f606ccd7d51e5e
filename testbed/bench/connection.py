"""An operator's conversation with the ER."""

import getpass
import os
import socket
import sys
import threading
import time
from collections.abc import Callable
from typing import Any, TypeVar

from msgspec import Struct

from testbed.bus import keys
from testbed.bus import messages as m
from testbed.bus.identity import random_id
from testbed.bus.peer import Peer
from testbed.config import Config
from testbed.errors import BenchError, RefusedError
from testbed.files.text import printable
from testbed.findings import CheckError
from testbed.protocols.receivers import HUB
from testbed.results.quantities import SlotRecord
from testbed.trial.link import Readings

T = TypeVar("T")

_BEATS_PER_LEASE = 8
_STALL_S = 1.0  # a shorter pause of our own is no more than a busy machine
_ASK_AGAIN_S = 1.0


def daemon_command(config: Config, *words: object) -> str:
    return f"testbed {' '.join(map(str, words))} --config {config.path} --mode {config.bench.mode}"


def how_to_start(config: Config, kind: keys.Kind, number: int = HUB) -> str:
    """A node with a host is deployed there, and must not be started on this machine."""
    entry = config.ers.get(number) if kind == "ER" else config.ets.get(number)
    if entry and entry.machine:
        return f"it belongs on {entry.machine.name}: `tools/deploy` starts it, and `tools/gather-logs` shows its log"
    if kind == "ET":
        number = config.ets_on_the_radio_of(number)[0]
    which = () if (kind, number) == ("ER", HUB) else ("--id", number)
    return f"start it with: {daemon_command(config, kind.lower(), *which)}"


def er_is_listening(config: Config) -> bool:
    """A refused connection says at once what ZeroMQ would never say."""
    try:
        socket.create_connection((config.address.peer_host, config.address.port), timeout=2).close()
    except OSError:
        return False
    return True


def listen(config: Config, purpose: str) -> "Connection":
    """For a command that only looks. The operator's key comes first, as an older ER knows no viewer."""
    return Connection(config, purpose, keys.role_at_hand(config.bus.keys, keys.OPERATOR, keys.VIEWER))


class SilentErError(BenchError):
    """The ER said nothing for a whole lease."""


class Connection:
    """While it holds the bench, a thread tells the ER that this process lives, whatever the caller is doing."""

    def __init__(self, config: Config, purpose: str, role: str = keys.OPERATOR) -> None:
        self.campaign: Callable[[], m.CampaignState | None] = lambda: None  # sent with each heartbeat
        self._config = config
        self._who = printable(f"{purpose} ({_user()}@{socket.gethostname()}, process {os.getpid()})")
        self._instance = random_id()
        self._born_at = time.monotonic()
        self._peer = Peer(config, role, m.ToOperator)
        self._grant = 0
        self._beat = 0
        self._sequence = 0  # of the latest request
        self._awaited = 0  # likewise, until it is answered
        self._beat_at = 0.0
        self._refusal: str | None = None
        self._lock = threading.Lock()  # for the socket
        self._closed = threading.Event()
        self._heartbeat = threading.Thread(target=self._keep_alive, name="heartbeat", daemon=True)
        self._heartbeat.start()

    def status(self, wait_s: float) -> m.State:
        return self._ask(m.Status, m.State, wait_s)

    def off(self, wait_s: float) -> m.State:
        return self._ask(lambda: m.Off(self._who), m.State, wait_s)

    def read_power(self, wait_s: float) -> Readings:
        """Of the hub, and of each further ER that can be read without disturbing the holder."""
        answer = self._ask(m.ReadPower, m.Done, wait_s)
        if not answer.readings:
            raise BenchError(answer.failure)
        return answer.readings

    def claim(self, wait_s: float) -> None:
        def message() -> m.Claim:
            age_s = time.monotonic() - self._born_at
            return m.Claim(self._who, self._instance, age_s, m.SharedConfig.of(self._config))

        self._grant = 0
        self._grant = self._ask(message, m.Granted, wait_s).grant

    def request(
        self, operation: m.Operation, on_records: Callable[[list[SlotRecord]], None] = lambda _: None
    ) -> m.Done:
        """Waits as long as the ER keeps answering heartbeats; the ER has a deadline on each of its own waits."""
        with self._lock:
            self._check_grant()
            self._sequence += 1
            self._awaited = self._sequence
            self._peer.send(m.Request(self._grant, self._sequence, operation))
        records = 0
        heard_at = time.monotonic()
        looked_at = heard_at
        while (now := time.monotonic()) - heard_at <= 1.5 * self._config.bus.lease_s:
            looked_at = now
            message = self._receive()
            self._check_grant()
            if getattr(message, "sequence", None) != self._sequence:
                on_records([])  # a chance to flush
                continue
            if isinstance(message, m.Records):
                records += len(message.records)
                on_records(message.records)
            elif isinstance(message, m.Done) or not message.busy:
                self._awaited = 0
                return _successful(message, records)
            heard_at = time.monotonic()
        self._start_afresh()
        if now - looked_at > max(self._config.bus.lease_s, _STALL_S):
            raise BenchError(f"this program was frozen or busy for {now - looked_at:.0f} s, and lost the bench")
        raise SilentErError("the ER stopped answering")

    def close(self) -> None:
        self._closed.set()
        self._heartbeat.join(1)
        with self._lock:
            if (campaign := self.campaign()) or self._grant:
                self._peer.send(m.Bye(campaign))
            self._peer.close()

    def _ask(self, make_question: Callable[[], Struct], answer: type[T], wait_s: float) -> T:
        deadline = time.monotonic() + wait_s
        ask_at = 0.0
        while (now := time.monotonic()) < deadline:
            with self._lock:
                self._peer.check_handshake()
                if now >= ask_at and self._peer.send(make_question()):
                    ask_at = now + _ASK_AGAIN_S
            if isinstance(message := self._receive(0.01), answer):
                return message
        self._start_afresh()
        address = self._config.bus.address
        raise BenchError(f"no ER answers at {address}; {how_to_start(self._config, 'ER')}")

    def _receive(self, wait_s: float | None = None) -> Any:
        with self._lock:
            self._beat_if_due()
            message = self._peer.receive(wait_s)
        if isinstance(message, m.Refused):
            self._refusal = message.reason
            self._grant = 0
            raise RefusedError(self._refusal)
        if isinstance(message, m.ClaimLost) and message.grant == self._grant:
            self._grant = 0
        return message

    def _check_grant(self) -> None:
        if self._refusal:
            raise RefusedError(self._refusal)
        if not self._grant:
            raise BenchError("the ER let the bench go: it stopped or restarted, or did not hear from us in time")

    def _start_afresh(self) -> None:
        with self._lock:
            self._grant = 0
            self._peer.reconnect()

    def _beat_if_due(self) -> None:
        now = time.monotonic()
        if self._grant and now >= self._beat_at:
            self._beat += 1
            self._beat_at = now + self._config.bus.lease_s / _BEATS_PER_LEASE
            self._peer.send(m.Keep(self._grant, self._beat, self._awaited, self.campaign()))

    def _keep_alive(self) -> None:
        while not self._closed.wait(self._config.bus.lease_s / _BEATS_PER_LEASE / 2):
            with self._lock:
                self._beat_if_due()


def _successful(answer: m.Done | m.Kept, records: int) -> m.Done:
    """`answer` ends a request, for which so many records came."""
    if isinstance(answer, m.Done):
        if answer.failed_check:
            raise CheckError(answer.failed_check)
        if answer.failure:
            raise BenchError(answer.failure)
        if answer.records_sent == records:
            return answer
    raise BenchError("a message to or from the ER was lost")


def _user() -> str:
    try:
        return getpass.getuser()
    except (KeyError, OSError, ImportError):  # a container's user may have no name, and so may a Windows service
        if sys.platform == "win32":
            return "unknown"
        return str(os.getuid())
