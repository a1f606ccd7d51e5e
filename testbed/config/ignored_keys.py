"""A sweep of protocols may have keys that only some of them know. Most do no harm, but these do."""

from collections.abc import Iterator

from testbed.config.schema import Config, Point
from testbed.findings import Finding, finding


def ignored_key_caveats(config: Config) -> list[Finding]:
    sentences = dict.fromkeys(sentence for point in config.points for sentence in _ignored_at(point))
    return [finding("ignored_keys", ignored="; ".join(sentences))] if sentences else []


def _ignored_at(point: Point) -> Iterator[str]:
    protocol = point.settings.protocol
    if point.parameters.get("clocks") == "separate" and "clocks" not in point.protocol_settings:
        yield f'{protocol!r} ignores clocks = "separate", so its beam falls apart if the carriers differ'
    if point.conditions.protect and "protected" not in point.roles.values():
        yield f"{protocol!r} ignores protect, so it makes no null"
