"""Who holds the bench. One operator does, for as long as it keeps saying so."""

import logging
import math
import time
from collections.abc import Callable
from dataclasses import dataclass

from testbed.bus import messages as m
from testbed.bus.hub import Hub
from testbed.nodes.identity import random_id

log = logging.getLogger(__name__)


@dataclass
class Holder:
    route: bytes
    claim: m.Claim
    grant: int
    heard_at: float
    beat: int = 0
    sequence: int = 0
    waiting: m.Request | None = None
    busy: bool = False
    broken: str | None = None  # why its run ended between two requests


class Custody:
    def __init__(self, hub: Hub, terms: m.Terms, on_release: Callable[[], None]) -> None:
        self.holder: Holder | None = None
        self._hub, self._terms, self._on_release = hub, terms, on_release
        self._off_at, self._off_reason = -math.inf, ""

    def lease_left(self) -> float:
        """No ET's lease outlasts the operator's, so a dead runner silences them even if the ER dies too."""
        return max(0.0, self.holder.heard_at + self._terms.lease_s - time.monotonic()) if self.holder else 0.0

    def handle(self, route: bytes, message: m.Claim | m.Keep | m.Request | m.Bye) -> None:
        holder = self.holder
        if isinstance(message, m.Claim):
            self._consider(route, message)
        elif isinstance(message, m.Bye):
            if holder and holder.route == route:
                self.release("gave the bench back")
        elif holder is None or (holder.route, holder.grant) != (route, message.grant):
            self._hub.send(route, m.Lapsed(message.grant))
        elif isinstance(message, m.Keep):
            if message.beat > holder.beat:
                holder.beat, holder.heard_at = message.beat, time.monotonic()
                self._hub.send(route, m.Kept(message.sequence, holder.busy))
        elif message.sequence > holder.sequence:
            holder.sequence, holder.heard_at = message.sequence, time.monotonic()
            holder.waiting, holder.busy = message, True

    def drop_silent(self) -> None:
        if self.holder and self.lease_left() == 0:
            self.release("stopped answering")

    def call_roll(self) -> None:
        """Frees the bench at once if its holder has disconnected."""
        if self.holder and not self._hub.send(self.holder.route, m.Kept(0, self.holder.busy)):
            self.release("disconnected")

    def turn_off(self, who: str) -> None:
        self._off_at, self._off_reason = time.monotonic(), f"{who} silenced the bench with `testbed off`"
        log.warning("%s", self._off_reason)
        if self.holder:
            self._hub.send(self.holder.route, m.Refused(self._off_reason))
            self.release("lost the bench")

    def release(self, what_happened: str) -> None:
        if self.holder:
            log.info("%s %s", self.holder.claim.who, what_happened)
            self._hub.send(self.holder.route, m.Lapsed(self.holder.grant))
            self.holder = None
            self._on_release()

    def _consider(self, route: bytes, claim: m.Claim) -> None:
        self.call_roll()
        refusal = self._terms.disagreement(claim.terms, "this machine")
        if time.monotonic() - claim.age_s < self._off_at:
            refusal = self._off_reason
        elif self.holder and self.holder.claim.instance != claim.instance:
            refusal = f"the bench is held by {self.holder.claim.who}; wait for it, or stop it with `testbed off`"
        if refusal:
            self._hub.send(route, m.Refused(refusal))
            return
        # An operator repeats its claim while we are slow to answer, and each copy must get the same grant.
        if not self.holder or self.holder.route != route or self.holder.sequence:
            self.release("claimed again")
            self.holder = Holder(route, claim, random_id(), time.monotonic())
            log.info("%s holds the bench", claim.who)
        self.holder.heard_at = time.monotonic()
        self._hub.send(route, m.Granted(self.holder.grant))
