"""How far a campaign has come, and when it will end."""

import time
from pathlib import Path

from testbed.bus.messages import CampaignState
from testbed.campaign.plan import Plan
from testbed.config.schema import Point
from testbed.files.text import printable
from testbed.results.quantities import SlotRecord

_ETA_AFTER_S = 0.5  # the first slots say little about the pace
_LONGEST_TEXT, _LONGEST_ETA_S = 1000, 1e9  # a message beyond the limits of the bus would not keep the claim


class Progress:
    """The runner tells it what happens, and any thread may ask. Trials are weighed by their slots."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._weights = {id(point): plan.work_per_trial(point) for point in plan.config.points}
        self._total = sum(self._weights[id(point)] * point.settings.trials for point in plan.config.points)
        self.trials_done = self._work = self._work_at_start = self._within = 0
        self.last_failure = self._folder = ""
        self._began = self._attempt_began = 0.0

    def began(self, folder: Path, trials_done: dict[int, int], last_failure: str) -> None:
        """`trials_done` are the completed trials of each point, by its index in the plan."""
        points = self._plan.config.points
        self._folder, self.last_failure = str(folder.absolute()), last_failure
        self.trials_done = sum(trials_done.values())
        self._work = self._work_at_start = sum(self._weights[id(points[i])] * n for i, n in trials_done.items())
        self._began = self._attempt_began = time.monotonic()

    @property
    def has_begun(self) -> bool:
        """Until then, nothing in the folder has changed."""
        return bool(self._folder)

    def read(self, point: Point, latest: SlotRecord) -> None:
        self._within = max(self._within, min(self._plan.work_until(point, latest), self._weights[id(point)]))

    def attempt_failed(self, cause: str) -> None:
        self.last_failure, self._within = cause, 0
        self.recovered()

    def recovered(self) -> None:
        """The time that a failure has cost says nothing about the pace."""
        now = time.monotonic()
        self._began, self._attempt_began = self._began + now - self._attempt_began, now

    def trial_over(self, point: Point, complete: bool) -> None:
        self._within, self._attempt_began = 0, time.monotonic()
        self._work += self._weights[id(point)]
        self._work_at_start += self._weights[id(point)] * (not complete)
        self.trials_done += complete

    def share(self) -> float:
        return (self._work + self._within) / self._total

    def eta_s(self) -> float | None:
        work, spent_s = self._work + self._within, time.monotonic() - self._began
        if spent_s < _ETA_AFTER_S or work <= self._work_at_start:
            return None
        return min(_LONGEST_ETA_S, spent_s * max(0, self._total - work) / (work - self._work_at_start))

    def state(self) -> CampaignState:
        folder, failure = (printable(text)[:_LONGEST_TEXT] for text in (self._folder, self.last_failure))
        return CampaignState(folder, self.trials_done, self._plan.trials, self.share(), self.eta_s(), failure)
