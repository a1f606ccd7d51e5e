"""Points take turns, so that a bench that changes favours none."""

import testbed
from tests.helpers import interval
from tests.support.faulty_bench import CHANNEL


def test_on_a_fading_bench_identical_protocols_tie_only_if_they_take_turns(lab, hardware):
    twins = {"protocol": ["fringe", "fringe"], "trials": 10}
    bench = hardware(twins, channel=CHANNEL[:2], noise_db=0.05)

    def fade(answer):
        bench.channel = [path * 0.9996 for path in bench.channel]
        return answer

    bench.fault = fade
    lab.write_config(**bench.config | {"experiment": [twins, twins | {"order": "blocked"}]})
    powers = [trial["power_w"] for trial in testbed.run_campaign(lab.config, out=lab.out).trials()]
    (fair, fair_margin), (blocked, blocked_margin) = (
        interval([a - b for a, b in zip(powers[n : n + 10], powers[n + 10 : n + 20], strict=True)]) for n in (0, 20)
    )
    assert (abs(fair) < fair_margin, blocked > 3 * blocked_margin) == (True, True)
