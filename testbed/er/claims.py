"""Who holds the bench. One operator does, for as long as it keeps saying so."""

import logging
import math
from dataclasses import dataclass

from testbed.bus import messages as m
from testbed.bus.identity import random_id

log = logging.getLogger(__name__)


@dataclass
class _Holder:
    route: bytes
    claim: m.Claim
    grant: int
    born_at: float
    heard_at: float
    beat: int = 0
    sequence: int = 0  # of its last request
    answered: int = 0
    waiting: m.Request | None = None


class Claims:
    """The only owner of the holder. Takes the time as an argument, and puts what it has to say in `outbox`."""

    def __init__(self, outbox: m.Outbox, shared: m.SharedConfig) -> None:
        self._outbox, self._shared = outbox, shared
        self._holder: _Holder | None = None
        self._off_at, self._off_reason = -math.inf, ""
        self.campaign: m.CampaignState | None = None
        self._runner: int | None = None  # the instance that told of it

    @property
    def grant(self) -> int:
        """Changes whenever the bench changes hands; 0 while it is free."""
        return self._holder.grant if self._holder else 0

    @property
    def who(self) -> str | None:
        return self._holder.claim.who if self._holder else None

    @property
    def campaign_runs(self) -> bool:
        return self._holder is not None and self._holder.claim.instance == self._runner

    @property
    def has_request(self) -> bool:
        return self._holder is not None and self._holder.waiting is not None

    def lease_left(self, now: float) -> float:
        """No ET's lease outlasts the operator's, so a dead runner silences them even if the ER dies too."""
        return max(0.0, self._holder.heard_at + self._shared.lease_s - now) if self._holder else 0.0

    def handle(self, route: bytes, message: m.Claim | m.Keep | m.Request | m.Bye, now: float) -> None:
        holder = self._holder
        if isinstance(message, m.Claim):
            self._consider(route, message, now)
        elif isinstance(message, m.Bye):
            self.disconnected(route, "gave the bench back")
            if message.campaign and not self.campaign_runs:
                self.campaign, self._runner = message.campaign, None
        elif holder is None or (holder.route, holder.grant) != (route, message.grant):
            self._outbox.append((route, m.ClaimLost(message.grant)))
        elif isinstance(message, m.Keep):
            if message.beat > holder.beat:
                holder.beat, holder.heard_at = message.beat, now
                if message.campaign:
                    self.campaign, self._runner = message.campaign, holder.claim.instance
                if message.sequence:
                    self.tell_holder(m.Kept(message.sequence, busy=holder.answered < holder.sequence))
        elif message.sequence > holder.sequence:
            holder.sequence, holder.heard_at, holder.waiting = message.sequence, now, message

    def take_request(self) -> m.Request | None:
        if not self._holder:
            return None
        request, self._holder.waiting = self._holder.waiting, None
        return request

    def tell_holder(self, message: m.ToOperator) -> None:
        if self._holder:
            self._outbox.append((self._holder.route, message))
            if isinstance(message, m.Done):
                self._holder.answered = message.sequence

    def drop_silent(self, now: float) -> None:
        if self.lease_left(now) == 0:
            self.release("stopped answering")

    def disconnected(self, route: bytes, what_happened: str = "disconnected") -> None:
        if self._holder and self._holder.route == route:
            self.release(what_happened)

    def turn_off(self, who: str, moment: float) -> None:
        """Stops, for good, every operator that was running at that moment."""
        self._off_at, self._off_reason = max(moment, self._off_at), f"{who} silenced the bench with `testbed off`"
        log.warning("%s", self._off_reason)
        if self._holder and self._holder.born_at <= moment:
            self.tell_holder(m.Refused(self._off_reason))
            self.release("lost the bench")

    def release(self, what_happened: str) -> None:
        if self._holder:
            log.info("%s %s", self.who, what_happened)
            self.tell_holder(m.ClaimLost(self.grant))
            self._holder = None

    def _consider(self, route: bytes, claim: m.Claim, now: float) -> None:
        holder = self._holder
        refusal = self._shared.disagreement(claim.shared, "this machine")
        if now - claim.age_s < self._off_at:
            refusal = self._off_reason
        elif holder and holder.claim.instance != claim.instance:
            refusal = f"the bench is held by {self.who}; wait for it, or stop it with `testbed off`"
        if refusal:
            self._outbox.append((route, m.Refused(refusal)))
            return
        # An operator repeats its claim while we are slow to answer, and each copy must get the same grant.
        if not holder or holder.route != route or holder.sequence:
            self.release("claimed again")
            holder = self._holder = _Holder(route, claim, random_id(), now - claim.age_s, now)
            log.info("%s holds the bench", claim.who)
        holder.heard_at = now
        self.tell_holder(m.Granted(holder.grant))
