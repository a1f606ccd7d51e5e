"""The daemon of one radio: a single loop for the ETs on its channels, with one guard."""

import logging
import math
import time
from collections.abc import Sequence
from contextlib import ExitStack, closing
from threading import Event

from testbed.backend import Backend
from testbed.bus import keys
from testbed.bus import messages as m
from testbed.bus.peer import Peer, receive_from_each
from testbed.errors import DeviceError, InputError, RefusedError
from testbed.et.guard import Guard
from testbed.et.node import EtNode
from testbed.et.radio_control import RadioControl
from testbed.et.watchdog import feed_watchdog
from testbed.presence import Presence, present

log = logging.getLogger(__name__)

_CLOSING_POLL_S = 0.005


def serve_et(backend: Backend, et: int, stop: Event) -> None:
    config = backend.config
    config.require_ets([et])
    ets = config.ets_on_the_radio_of(et)
    if et != ets[0]:
        raise InputError(f"ET {et} is the second channel of ET {ets[0]}'s radio; `testbed et --id {ets[0]}` runs both")
    if backend.can_open_radios:
        backend.radio(et)  # a missing key is bad input, which a restart will not cure
    address = config.address.to_connect
    with ExitStack() as stack:
        stack.callback(backend.close)
        _reserve_radio(stack, backend, et)
        stack.enter_context(closing(Presence("et", address, config.bench.mode)))
        presences = [stack.enter_context(closing(Presence("et", address, each))) for each in ets]
        peers = [stack.enter_context(closing(Peer(config, keys.role_of("ET", each), m.ToEt))) for each in ets]
        for peer in peers:
            stack.callback(peer.send, m.Bye())
        guard = None if backend.radio_driver(et).is_instant else Guard(et, config.bus.lease_s)
        limit_s = config.bus.lease_s + 2 * getattr(config.ets[et].driver, "timeout_s", 1.0)
        make_radio = (lambda: guard.watch(backend.radio(et))) if guard else (lambda: backend.radio(et))
        radio = RadioControl(make_radio, min(limit_s, m.LONGEST_RADIO_CALL_S))
        stack.callback(_close_radio, radio, guard)
        names = " and ".join(f"ET {each}" for each in ets)
        log.info("%s in %s mode, looking for the ER at %s", names, config.bench.mode, config.bus.address)
        parts = zip(ets, peers, presences, strict=True)
        nodes = [EtNode(backend, each, peer, radio, presence, time.monotonic()) for each, peer, presence in parts]
        daemon = EtDaemon(nodes, radio, guard)
        while not stop.is_set():
            worker = radio.worker
            wait_s = _CLOSING_POLL_S if worker.is_closing else None
            messages = receive_from_each(peers, wait_s, worker.wake_fd if worker.busy else None)
            daemon.step(messages, time.monotonic())
    log.info("stopped")


def _reserve_radio(stack: ExitStack, backend: Backend, et: int) -> None:
    for name in backend.radio_names(et):
        try:
            stack.enter_context(closing(Presence("radio", name, alone=True)))
        except OSError:
            if present("et", backend.config.address.to_connect, et):
                raise RefusedError(f"id {et} is already in use by a daemon on this machine; stop it first") from None
            raise RefusedError(
                f"ET {et}: the radio {name} is already in use by another ET on this machine; give each its own, "
                "or use its second channel with second_channel_of"
            ) from None


def _close_radio(radio: RadioControl, guard: Guard | None) -> None:
    is_off = radio.worker.close(wait=True) or not radio.device
    if guard:
        guard.close(is_off)
    if radio.worker.is_closing:
        raise DeviceError("the radio's driver hangs, so it may still be on; run `testbed off --local`")


class EtDaemon:
    def __init__(self, nodes: Sequence[EtNode], radio: RadioControl, guard: Guard | None) -> None:
        self._nodes = nodes
        self._radio = radio
        self._guard = guard
        self._guarded_until = math.inf

    def step(self, messages: Sequence[m.ToEt | None], now: float) -> None:
        """One turn of the loop: each ET's message, then the radio, and then what is due to be said."""
        for node, message in zip(self._nodes, messages, strict=True):
            node.hear(message, now)
        leased_until = min(node.leased_until for node in self._nodes)
        if leased_until not in (math.inf, self._guarded_until):  # before the gain goes up
            self._guarded_until = leased_until
            self._radio.silent_by(leased_until)
            self._tell_guard()
        self._update_radio(now)
        speakers = [node for node in self._nodes if now >= node.speak_at]
        self._keep_guard_informed(sign_of_life_due=bool(speakers))
        for node in speakers:
            if not self._radio.worker.is_closing:  # a driver that hangs for good needs a new process
                feed_watchdog()
            node.ping_or_hello(now)

    def _update_radio(self, now: float) -> None:
        radio = self._radio
        problem = radio.problem
        is_as_wanted = False
        try:
            is_as_wanted = radio.update(now, any(node.owes_answer for node in self._nodes))
        except DeviceError:
            if not radio.device:  # at start, an absent radio is most likely a wrong config
                raise
        has_changed = radio.problem != problem
        if has_changed:
            state = f"may still be on: {radio.problem}" if radio.problem else f"{radio.device}, silent"
            log.log(logging.ERROR if radio.problem else logging.INFO, "radio: %s", state)
        for node in self._nodes:
            node.answer(is_as_wanted, has_changed)

    def _keep_guard_informed(self, sign_of_life_due: bool) -> None:
        """After a run, until the radio confirms its silence, the guard must see that it is not this loop that hangs."""
        is_ending = self._guarded_until < math.inf and not self._radio.wanted.run
        if is_ending and self._radio.is_silent:
            self._guarded_until = math.inf
        if is_ending or sign_of_life_due:
            self._tell_guard()

    def _tell_guard(self) -> None:
        if self._guard:
            self._guard.silent_by(self._guarded_until)
