"""What the tests that use the `hardware` fixture share."""

from tests.helpers import failed
from tests.support.faulty_bench import CHANNEL
from tests.support.lab import read_csv, wait_until

ONCE = {"retries": 0, "rejoin_s": 0}
TWO = CHANNEL[:2]
LONG_LEASE = {"lease_s": 60}  # so that nothing but what is tested can silence a radio


def campaign(lab, status=0, *options):
    process = lab.run("run-campaign", lab.config, "--out", lab.out, *options)
    output = failed(process, status)
    return output, read_csv(lab.out / "trials.csv")


def turn_on(lab, bench, et=2, *options):
    holder = lab.start("set", "set", "--id", et, *options)
    wait_until(lambda: bench.power(et) > 0.5, "the carrier")
    return holder
