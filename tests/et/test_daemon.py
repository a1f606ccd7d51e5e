"""The ET's loop, turn by turn, with the time passed in and a radio that takes none."""

from types import SimpleNamespace

import pytest

from testbed import DeviceError, Radio
from testbed.bus import messages as m
from testbed.config import load_config
from testbed.et.daemon import EtDaemon
from testbed.et.node import EtNode
from testbed.et.radio_control import RadioControl
from testbed.modes import backend_for
from testbed.protocols.events import Steer

HZ, LEASE_S = 915_000_000, 2.0


class Knobs(Radio):
    is_instant = True

    gain_db = phase = None
    broken = ignores_writes = False

    def open(self):
        self.set_gain(None)
        return "knobs"

    def set_gain(self, gain_db):
        if self.broken:
            raise DeviceError("unplugged")
        self.gain_db = gain_db

    def emit(self, phase):
        self.phase = phase

    def verify(self):
        if self.ignores_writes:
            raise DeviceError("its gain is still up")

    def close(self):
        pass


class Rig:
    def __init__(self, config):
        self.sent, self.deadlines, self.radio, self.off_at = [], [], Knobs(None, HZ), []
        peer = SimpleNamespace(send=lambda message: self.sent.append(message) or True, check_handshake=lambda: None)
        peer.reconnect = lambda: None
        backend = SimpleNamespace(
            code_of=lambda *_: {}, config=config, can_open_radios=True, frequency_hz=HZ, join=backend_for(config).join
        )
        backend.joined_air = b""
        guard = SimpleNamespace(silent_by=self.deadlines.append)
        presence = SimpleNamespace(asked_off_at=lambda: self.off_at.pop() if self.off_at else None, owes_answer=())
        self.presence = presence
        radio = RadioControl(lambda: self.radio, 1)
        self._daemon = EtDaemon([EtNode(backend, 1, peer, radio, presence, 99)], radio, guard)
        self.step(m.Welcome(b""), 100)

    def step(self, message, now):
        self._daemon.step([message], now)

    def last(self, kind):
        return next((message for message in reversed(self.sent) if isinstance(message, kind)), None)

    def lease(self, now, run=7, seconds=LEASE_S, gain_db=-20, hz=HZ):
        self.step(m.PingNow(), now)
        self.step(m.Lease(self.last(m.Ping).nonce, run, seconds, gain_db, hz), now)

    def turn_on(self, now, **lease):
        self.lease(now, **lease)
        self.step(m.Command(7, 1, Steer(1.0)), now)
        assert self.output == (-20, 1.0)

    @property
    def output(self):
        return self.radio.gain_db, self.radio.phase


@pytest.fixture
def et(tmp_path):
    (tmp_path / "c.toml").write_text("[[et]]\nid = 1\ngain_db = -20\nmax_gain_db = -15")
    return Rig(load_config(tmp_path / "c.toml"))


@pytest.mark.parametrize("seconds", [LEASE_S, 1.0, 3600])
def test_rf_is_on_a_tenth_of_a_lease_before_its_margin_and_off_a_tenth_before_its_end(et, seconds):
    et.turn_on(100, seconds=seconds)
    end = 100 + min(seconds, LEASE_S)
    et.step(None, end - 0.2 * LEASE_S)
    assert et.output == (-20, 1.0)
    et.step(None, end - 0.1 * LEASE_S)
    assert (et.output, et.last(m.Fault)) == ((None, None), m.Fault(7, "its lease ran out"))


def test_a_driver_knows_when_the_lease_ends_without_the_loop(et):
    assert et.radio.silent_by < 100
    et.turn_on(100)
    assert 100 + 0.8 * LEASE_S < et.radio.silent_by < 100 + 0.9 * LEASE_S


def test_a_driver_is_told_the_new_end_of_a_renewed_lease(et):
    et.turn_on(100)
    et.lease(101)
    assert et.radio.silent_by == pytest.approx(101 + 0.85 * LEASE_S)


def test_a_driver_that_is_opened_under_a_lease_is_told_its_end(et):
    et.radio.broken = True
    et.radio = Knobs(None, HZ)  # replugged, so arming fails and opens this one
    et.turn_on(100)
    assert et.radio.silent_by == pytest.approx(100 + 0.85 * LEASE_S)


@pytest.mark.parametrize("ignores_writes", [False, True])
def test_a_local_off_is_confirmed_only_by_a_radio_that_has_just_read_back_as_silent(et, ignores_writes):
    answers = []
    et.radio.ignores_writes, et.presence.owes_answer, et.presence.answer = ignores_writes, True, answers.append
    et.off_at.append(100)
    et.step(None, 100)
    assert answers == ["mock"] * (not ignores_writes)


def test_a_garbled_welcome_is_asked_for_again_and_only_a_repeated_one_ends_the_daemon(et):
    et.step(m.HelloAgain(), 100)
    for path in (b"a.ai", b"b\0.air", b"c.air", b"c.air"):
        et.step(m.Welcome(bytes(8) + path), 100)
    et.step(None, 101)
    assert type(et.sent[-1]) is m.Hello
    with pytest.raises(DeviceError, match="must run on one machine"):
        et.step(m.Welcome(bytes(8) + b"c.air"), 101)


def test_a_lease_that_waited_through_a_stall_revives_nothing(et):
    et.turn_on(100)
    et.step(m.PingNow(), 101.5)
    et.step(m.Lease(et.last(m.Ping).nonce, 7, LEASE_S, -20, HZ), 101.9)
    assert et.output == (None, None)


def test_a_renewal_keeps_rf_on_and_pings_come_five_times_a_lease(et):
    et.turn_on(100)
    et.lease(101.5)
    et.sent.clear()
    for tenth in range(15):
        et.step(None, 101.55 + tenth / 10)
    assert (et.output, len(et.sent)) == ((-20, 1.0), 3)


@pytest.mark.parametrize(
    ("lease", "armed"), [({"gain_db": -15}, True), ({"gain_db": -14.9}, False), ({"hz": HZ + 1}, False)]
)
def test_the_nodes_own_config_caps_gain_and_frequency(et, lease, armed):
    et.lease(100, **lease)
    assert (et.radio.gain_db is not None, et.last(m.Fault) is None) == (armed, armed)


def test_silence_voids_the_leases_that_are_on_their_way(et):
    et.step(m.PingNow(), 100)
    late = m.Lease(et.last(m.Ping).nonce, 7, LEASE_S, -20, HZ)
    et.step(m.Silence(), 100)
    et.step(late, 100)
    assert et.output == (None, None)


def test_a_missed_command_ends_the_run_and_a_repeated_one_is_ignored(et):
    et.turn_on(100)
    et.step(m.Command(7, 1, Steer(2.0)), 100)
    assert et.output == (-20, 1.0)
    et.step(m.Command(7, 3, Steer(2.0)), 100)
    assert et.output == (None, None)


def test_a_new_run_begins_muted(et):
    et.turn_on(100)
    et.lease(100.1, run=8, gain_db=-30)
    assert et.output == (-30, None)


def test_silence_is_confirmed_only_by_a_write_that_works(et):
    et.radio.broken = True
    et.step(m.Silence(), 100)
    assert et.last(m.Report).node.problem == "unplugged"
    et.radio.broken = False
    et.step(None, 101.1)
    assert et.last(m.Report).node.problem == ""


def test_silence_is_read_back(et):
    et.radio.ignores_writes = True
    et.step(m.Silence(), 100)
    assert et.last(m.Report).node.problem == "its gain is still up"


def test_the_guard_has_the_leases_end_until_the_radio_confirms_its_silence(et):
    et.turn_on(100)
    et.radio.broken = True
    et.step(m.Silence(), 100.5)
    assert et.deadlines[-1] == pytest.approx(100 + 0.85 * LEASE_S)
    et.radio.broken = False
    et.step(None, 101.6)
    assert et.deadlines[-1] == float("inf")


def test_off_on_its_machine_ends_the_run_and_reaches_the_er(et):
    et.turn_on(100)
    et.off_at.append(100.25)
    et.step(None, 100.5)
    assert (et.output, et.last(m.LocalOff)) == ((None, None), m.LocalOff(0.25))


def test_a_command_of_another_run_is_turned_down(et):
    et.turn_on(100)
    et.step(m.Command(8, 2, Steer(2.0)), 100)
    assert (et.output, et.last(m.Fault).run) == ((-20, 1.0), 8)


def test_an_et_that_the_er_has_forgotten_takes_no_lease(et):
    late = m.Lease(et.last(m.Ping).nonce, 7, LEASE_S, -20, HZ)
    et.step(m.HelloAgain(), 100)
    et.step(late, 100)
    assert et.output == (None, None)
