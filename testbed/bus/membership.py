"""How an ET or a further ER finds the hub, keeps in touch with it, and finds it again."""

import logging
from collections.abc import Callable

from msgspec import Struct

from testbed.bus.identity import random_id
from testbed.bus.peer import Peer

log = logging.getLogger(__name__)

_HELLO_EVERY_S = 0.2
_CONNECT_POLL_S = 0.02
_SIGNS_OF_LIFE_PER_LEASE = 5


class Membership:
    """The daemon sets `heard_at` at each message, and calls `speak` from `speak_at` on."""

    def __init__(self, peer: Peer, lease_s: float, now: float) -> None:
        self.instance = random_id()
        self.joined = False
        self.heard_at = now
        self.speak_at = 0.0
        self._peer = peer
        self._lease_s = lease_s

    def join(self) -> None:
        self.joined = True
        log.info("joined the ER")

    def leave(self, reason: str) -> None:
        if self.joined:
            log.warning("%s; trying to rejoin", reason)
        self.joined = False
        self.speak_at = 0.0

    def has_lost_the_hub(self, now: float) -> bool:
        return now - self.heard_at > 2 * self._lease_s + 1

    def speak(self, now: float, hello: Callable[[], Struct], sign_of_life: Callable[[], Struct]) -> None:
        if self.has_lost_the_hub(now):
            self.leave("the ER does not answer")
            self._peer.reconnect()
            self.heard_at = now
        self._peer.check_handshake()
        if self.joined:
            self._peer.send(sign_of_life())
            self.speak_at = now + self._lease_s / _SIGNS_OF_LIFE_PER_LEASE
        else:
            sent = self._peer.send(hello())
            self.speak_at = now + (_HELLO_EVERY_S if sent else _CONNECT_POLL_S)
