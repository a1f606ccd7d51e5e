"""Serial settings, USB, and what goes through VISA. No test looks at a real bus."""

import tomllib
from collections import deque
from contextlib import closing
from types import SimpleNamespace
from unittest.mock import Mock

import pytest
import pyvisa
from msgspec.structs import replace

from testbed import DeviceError
from testbed.devices.meters.scpi import ScpiMeter, ScpiSettings
from testbed.devices.meters.scpi_link import VisaLink
from testbed.sim.emulated.scpi import Habits, ScpiServer, ScpiTerminal
from testbed.sim.emulated.scpi_instruments import make_instrument
from tests.devices.emulation import HZ
from tests.helpers import CHECKOUT

USB = "USB0::0x0AAD::0x0138::100001::INSTR"


@pytest.fixture(autouse=True)
def empty_usb_bus(monkeypatch):
    monkeypatch.setattr("usb.core.find", lambda **_: [])
    monkeypatch.setattr("usb.backend.libusb1.get_backend", lambda: object())


def test_every_serial_key_reaches_the_port(monkeypatch):
    monkeypatch.setattr("serial.Serial", port := Mock(side_effect=OSError("absent")))
    keys = {"baud": 1200, "data_bits": 7, "parity": "even", "stop_bits": 2, "flow_control": "rts-cts"}
    with pytest.raises(DeviceError, match="absent"):
        ScpiMeter(ScpiSettings(resource="ASRL/no/port::INSTR", **keys), HZ).open()
    assert port.call_args.args == ("/no/port", 1200, 7, "E", 2)
    assert (port.call_args.kwargs["rtscts"], port.call_args.kwargs["xonxoff"]) == (True, False)


def test_a_plain_install_has_pyusb():
    project = tomllib.loads((CHECKOUT / "pyproject.toml").read_text())["project"]
    assert any(name.startswith("pyusb") for name in project["dependencies"])


def test_an_absent_or_forbidden_usb_sensor_names_the_rule():
    with pytest.raises(DeviceError, match=r"No device found.*60-testbed.rules.*plugdev"):
        ScpiMeter(ScpiSettings(resource=USB), HZ).open()


def test_a_missing_libusb_names_the_package(monkeypatch):
    for backend in ("libusb0", "libusb1"):
        monkeypatch.setattr(f"usb.backend.{backend}.get_backend", lambda: None)
    with pytest.raises(DeviceError, match="apt install libusb"):
        ScpiMeter(ScpiSettings(resource=USB), HZ).open()


def test_an_nrp_z_resource_names_visa_library():
    with pytest.raises(DeviceError, match="visa_library"):
        ScpiMeter(ScpiSettings(resource="RSNRP::0x0095::100001::INSTR"), HZ).open()


@pytest.mark.parametrize("kind", [ScpiServer, ScpiTerminal])
def test_a_stream_through_a_visa_library_stays_in_step(monkeypatch, kind):
    monkeypatch.setattr("testbed.devices.meters.scpi.open_link", VisaLink)
    settings = ScpiSettings(setup=("*OPC?",), baud=57_600, stop_bits=2, flow_control="xon-xoff", line_ending="CR")
    rig = SimpleNamespace(value=0.0)
    with (
        closing(kind(settings, HZ, lambda: rig.value, Habits(answers_queries=True, prompt="> "))) as device,
        closing(ScpiMeter(replace(settings, **device.keys), HZ)) as meter,
    ):
        meter.open()
        for rig.value in (-1.0, -2.0):
            assert meter.sample().value == rig.value


class MessageResource:
    """Stands for a USBTMC resource. Unless it `queues`, a command drops an unread answer."""

    def __init__(self, instrument, queues):
        self.instrument, self.queues = instrument, queues
        self.answers, self.idle_reads, self.interrupted = deque(["-99.0"] * queues), 0, 0

    def clear(self):
        raise pyvisa.VisaIOError(pyvisa.constants.StatusCode.error_nonsupported_operation)

    def write_raw(self, data):
        if not self.queues:
            self.interrupted += len(self.answers)
            self.answers.clear()
        if answer := self.instrument.respond(data.decode().strip()):
            self.answers.append(answer)

    def read_raw(self):
        if not self.answers:
            self.idle_reads += 1
            raise pyvisa.VisaIOError(pyvisa.constants.StatusCode.error_timeout)
        return self.answers.popleft().encode()


@pytest.mark.parametrize(
    ("keys", "queues"), [({"preset": "keysight-u2000", "setup": ("*RST", "*OPC?")}, False), ({}, True)]
)
def test_a_message_link_stays_in_step_without_idle_reads(monkeypatch, keys, queues):
    settings, rig = ScpiSettings(resource=USB, **keys), SimpleNamespace(value=0.0)
    resource = MessageResource(make_instrument(settings, HZ, lambda: rig.value), queues)
    monkeypatch.setattr("pyvisa.ResourceManager", lambda _: SimpleNamespace(open_resource=lambda *_, **__: resource))
    with closing(ScpiMeter(settings, HZ)) as meter:
        meter.open()
        at_open = resource.idle_reads
        for rig.value in (-1.0, -2.0):
            assert meter.sample().value == pytest.approx(rig.value)
    assert (resource.idle_reads, resource.interrupted) == (at_open * queues, 0)
