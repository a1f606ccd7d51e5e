from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Finding:
    verdict: Literal["ok", "warn", "FAIL"]
    topic: str
    text: str
    fix: str = ""


def fine(topic: str, text: str) -> Finding:
    return Finding("ok", topic, text)


def warning(topic: str, text: str, fix: str = "") -> Finding:
    return Finding("warn", topic, text, fix)


def failure(topic: str, text: str, fix: str = "") -> Finding:
    return Finding("FAIL", topic, text, fix)
