from dataclasses import dataclass

from testbed.campaign.reader import Reader
from testbed.report.summary import PointSummary

MAX_LINES = 8
MAX_TRIALS = 200  # in a curve, so that drawing it takes no longer for a larger campaign
FIRST_TRIALS = f"SELECT id FROM trials WHERE point_id = ? AND status = 'ok' ORDER BY trial LIMIT {MAX_TRIALS}"


@dataclass(frozen=True)
class Source:
    """One folder's points of an experiment. `prefix` tells it from the other folders' in a legend."""

    reader: Reader
    points: list[PointSummary]
    prefix: str

    def spread(self, most: int) -> list[PointSummary]:
        """Evenly through the sweep, ends included, if there are too many points to draw."""
        if len(self.points) <= most:
            return self.points
        return [self.points[round(index * (len(self.points) - 1) / (most - 1))] for index in range(most)]

    def label(self, text: str) -> str:
        # The space keeps matplotlib from hiding a label that starts with an underscore.
        return f" {self.prefix}{text}".rstrip(": ")
