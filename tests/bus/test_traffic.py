"""What really crosses the bus, and what real daemons do with bad traffic."""

import random
from contextlib import closing, suppress
from itertools import filterfalse

import msgspec
import pytest
import zmq

from testbed.bus import messages as m
from testbed.bus import wire
from testbed.protocols.events import Steer
from testbed.sim.world.air import Air
from tests.bus.tap import Tap
from tests.helpers import failed, succeeded
from tests.support.lab import wait_until


@pytest.fixture
def tapped(lab):
    """Starts three ETs, the second behind a tap."""
    with closing(Tap(lab.port)) as tap:

        def start(*experiments):
            bench = {"mock": {"ets": 3}, "experiment": list(experiments)}
            lab.write_config(**bench)
            lab.start(
                "et2", "et", "--id", 2, "--config", lab.write_config("et2.toml", bus={"address": tap.address}, **bench)
            )
            for name in ("er", "et1", "et3"):
                lab.start_node(name)
            lab.wait_for_log("er", "joined", times=3)
            return tap

        yield start


def test_an_et_hears_bits_and_never_a_power_or_a_probe_phase(lab, tapped):
    tap = tapped(
        {"protocol": ["sequential", "parallel"], "algorithm": ["a1", "a2"], "bits": 2, "intervals": 4, "trials": 1},
        {"protocol": "rpp", "slots": 20, "trials": 1},
        {"bits": 2, "strongest": 2, "hold_slots": 10, "maintain": "retrain", "trials": 2},
    )
    succeeded(lab.run("run-campaign", lab.config))
    # Decoded with no schema, so that nothing on the wire can hide.
    messages = [msgspec.msgpack.decode(frame[3:]) for frame in tap.frames]
    assert {kind for kind, *_ in messages} <= {"welcome", "pingnow", "lease", "command", "silence"}
    assert all(
        seconds <= 2 and (gain, hz) in ((0, 0), (0, 915_000_000), (-20, 915_000_000))
        for kind, *rest in messages
        if kind == "lease"
        for _, _, seconds, gain, hz in [rest]
    )
    events = [rest[2:] for kind, *rest in messages if kind == "command"]
    assert {event[0] for (event,) in events} == {"start", "tick", "token", "switch", "reset"}
    configured = {"algorithm", "bits", "windows", "probability", "intervals", "step_deg", "slots", "forget"}
    lengths, protocol = set(), None
    for ((kind, *fields),) in events:
        if kind == "start":
            name, settings, roster, seed, stage = fields
            assert stage == ""
            assert settings.keys() <= configured
            assert all(isinstance(number, int) for number in (*roster, seed))
            protocol = settings.get("algorithm", name)
        elif kind == "tick":
            bits, time_s = fields
            assert time_s is None
            assert set(bits) <= {"0", "1"}
            lengths.add((protocol, len(bits)))
        else:
            assert fields in ([], [True], [False], [1])  # on, off, or the token from ET 1
    assert lengths == {("a1", 0), ("a1", 2), ("a2", 0), ("a2", 2), ("a2", 3), ("rpp", 0), ("rpp", 1)}


def test_a_sequential_slot_wakes_only_the_token_holder(lab, tapped):
    tap = tapped({"windows": 5, "trials": 1, "hold_slots": 100})
    succeeded(lab.run("run-campaign", lab.config))
    assert sum(b"tick" in frame for frame in tap.frames) == 10


def test_replaying_a_whole_campaign_to_an_et_turns_nothing_on(lab, tapped):
    tap = tapped({"trials": 2})
    succeeded(lab.run("run-campaign", lab.config))
    wait_until(lambda: any(b"silence" in frame for frame in tap.frames), "the campaign's last message")
    tap.passing = False
    tap.heard.clear()
    commands = sum(b"command" in frame for frame in tap.frames)
    tap.to_inject += [frame for frame in tap.frames if b"silence" not in frame]
    tap.to_inject.append(wire.encode(m.Command(0, 1, Steer(1.0))))
    wait_until(lambda: sum(b"holds no lease" in frame for frame in tap.heard) == commands + 1, "each to be turned down")
    assert not any(b"applied" in frame for frame in tap.heard)
    with closing(Air(next(lab.folder.glob("*.air")))) as air:
        assert air.power(2) == 0


def test_arbitrary_bytes_crash_no_daemon(lab, tapped):
    tap = tapped({"trials": 2})
    succeeded(lab.run("run-campaign", lab.config, "--out", "before"))
    draw = random.Random(1)
    shared = m.SharedConfig("mock", 915_000_000, 2.0)
    operator = [
        m.Status(),
        m.ReadPower(),
        m.Keep(1, 1, 1),
        m.Request(1, 1, m.ReadMeters(0.0)),
        m.Claim("x", 1, 0, shared),
    ]

    def mangled(samples):
        frame = bytearray(draw.choice(samples))
        frame[draw.randrange(3, len(frame))] = draw.randrange(256)
        return draw.choice(
            [bytes(frame), bytes(frame[: draw.randrange(len(frame))]), draw.randbytes(draw.randrange(50)).lstrip(b"T")]
        )

    def is_second_daemon(frame):
        """A valid hello from another process may rightly win the id, and end the real ET."""
        with suppress(wire.MalformedError):
            return hello(frame).instance != hello(tap.heard[0]).instance

    hello = wire.decoder(m.Hello)
    to_er, to_et = [*tap.heard, *map(wire.encode, operator * 20)], list(tap.frames)
    tap.to_inject += [mangled(to_et) for _ in range(300)]
    with zmq.Context() as context, context.socket(zmq.DEALER) as socket:
        socket.linger = 5000
        socket.connect(f"tcp://127.0.0.1:{lab.port}")
        for frame in filterfalse(is_second_daemon, (mangled(to_er) for _ in range(900))):
            socket.send(frame)
        socket.send_multipart([b"several", b"parts"])
        socket.send(b"TB\x04" + b"\x91" * 100_000)
        socket.send(bytes(2 * wire.MAX_FRAME_BYTES))
    wait_until(lambda: not tap.to_inject, "the ET to have had its share")
    succeeded(lab.run("run-campaign", lab.config, "--out", "after"))
    for name in ("er", "et2"):
        assert lab.processes[name].poll() is None
        assert "dropped a malformed message" in lab.log(name)
        assert "Traceback" not in lab.log(name)


def test_nodes_of_different_versions_say_so(lab, tapped):
    tap = tapped({})
    with zmq.Context() as context, context.socket(zmq.DEALER) as socket:
        socket.linger, socket.rcvtimeo = 0, 20_000
        socket.connect(f"tcp://127.0.0.1:{lab.port}")
        socket.send(b"TB\x09whatever comes next")
        assert socket.recv().startswith(b"TB\x04")
    assert "it speaks bus protocol 9" in lab.log("er")
    tap.to_inject.append(b"TB\x09whatever comes next")
    assert lab.processes["et2"].wait(20) == 1
    assert "it speaks bus protocol 9" in lab.log("et2")


def test_nodes_whose_configs_disagree_say_so(lab):
    lab.write_config()
    lab.start_daemons(0)
    other = lab.write_config("other.toml", bench={"frequency_hz": 868_000_000}, experiment=[{}])
    assert "frequency_hz is 868000000 on ET 1 but 915000000" in failed(lab.run("et", "--id", 1, "--config", other), 1)
    assert "frequency_hz is 868000000 on this machine" in failed(lab.run("run-campaign", other), 1)
    assert "configs disagree" in lab.log("er")
