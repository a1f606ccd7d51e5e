"""One line of the doctor's report."""

from dataclasses import dataclass
from functools import partial
from typing import Literal

from testbed.findings import Finding
from testbed.findings.sentences import as_sentence


@dataclass(frozen=True)
class Line:
    """`about` is a finding, or plain words: what was measured, or what a device said."""

    verdict: Literal["ok", "warn", "FAIL"]
    topic: str
    about: Finding | str

    def at_er(self, er: int) -> "Line":
        """For a bench with several."""
        about = self.about
        if isinstance(about, Finding):
            about = Finding(about.code, about.values | {"er": er})
        return Line(self.verdict, f"ER {er} {self.topic}", about)

    @property
    def text(self) -> str:
        return self.about.cause if isinstance(self.about, Finding) else self.about

    @property
    def remedy(self) -> str:
        return as_sentence(self.about.remedy) if isinstance(self.about, Finding) else ""


fine = partial(Line, "ok")
warning = partial(Line, "warn")
failure = partial(Line, "FAIL")
