"""The serial board's replies."""

import pytest

from testbed import DeviceError, Sample
from testbed.devices.meters.serial_board import parse_reply
from tests.devices.emulation import emulated_meter


def test_a_reply_is_read_only_if_its_checksum_is_right():
    assert parse_reply(b"V 7 1250000 0*47\r") == (7, Sample(1.25))
    assert parse_reply(b"V 7 1250001 0*47\r") is None


def test_a_garbled_reply_is_an_error():
    with emulated_meter("serial", lambda: 1.0) as (meter, device):
        meter.open()
        device.send(b"V 1 10\xff0 0*00\r\n")
        with pytest.raises(DeviceError, match="garbled"):
            meter.sample()
