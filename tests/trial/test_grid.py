"""The path of a scan."""

import math

import pytest

from testbed.trial.places import Grid


def test_the_path_is_short_and_includes_both_ends():
    path = Grid((0, 0.25), (0, 0.2), 0.1).path((1, 1, 0.7))
    assert (path[0], len(set(path)), {x for x, _, _ in path}) == ((0.25, 0.2, 0.7), 12, {0, 0.1, 0.2, 0.25})
    assert max(map(math.dist, path, path[1:])) == pytest.approx(0.1)
