"""Two ET daemons with one id or one radio."""

import signal

from tests.hardware_mode import LONG_LEASE, TWO, turn_on
from tests.helpers import failed
from tests.support.lab import wait_until


def test_a_restart_joins_although_a_duplicate_once_asked_for_its_id(lab):
    lab.write_config(mock={"ets": 1}, bus={"lease_s": 2})
    lab.start_daemons(1)
    wait_until(lambda: lab.run("status").returncode == 0, "the ER to hear that the radio is open")
    first = lab.processes["et1"]
    first.send_signal(signal.SIGSTOP)
    duplicate = lab.start("duplicate", "et", "--id", 1)
    lab.wait_for_log("duplicate", "looking for the ER")
    lab.run("status")  # by when it has said hello
    duplicate.kill()
    first.send_signal(signal.SIGCONT)
    lab.run("status")
    first.send_signal(signal.SIGSTOP)  # as after a power cut, its connection stays
    lab.start("restart", "et", "--id", 1)
    wait_until(lambda: "joined" in lab.log("restart") or lab.processes["restart"].poll(), "the restart's fate")
    assert "joined the ER" in lab.log("restart")


def test_two_ets_with_one_uri_are_refused_before_either_is_disturbed(lab, hardware):
    bench = hardware(channel=TWO, daemons=False, bus=LONG_LEASE)
    lab.config.write_text(lab.config.read_text().replace(bench.servers[1].uri, bench.servers[0].uri))
    lab.start_daemons(1)
    turn_on(lab, bench, 1)
    writes = bench.plutos[0].writes
    assert "already in use by another ET on this machine" in failed(lab.run("et", "--id", 2), 1)
    assert "id 1 is already in use" in failed(lab.run("et", "--id", 1), 1)
    assert (bench.plutos[0].writes, bench.power(1) > 0.5) == (writes, True)
