"""The Arduino sketch, compiled for this machine against a model of a board."""

import shutil
import subprocess

import pytest

from testbed.devices.meters.serial_board import parse_reply
from tests.helpers import CHECKOUT

pytestmark = pytest.mark.skipif(not shutil.which("g++"), reason="needs g++")

FOLDER = CHECKOUT / "firmware_notes" / "serial_meter"
UNO = {"__AVR__": 1, "ARDUINO_AVR_UNO": 1, "BOARD_VOLTS": 5.0, "BOARD_BITS": 10}
PRO_MINI = {"__AVR__": 1, "ARDUINO_AVR_PRO": 1, "BOARD_VOLTS": 3.3, "BOARD_BITS": 10}
ARM = {"BOARD_VOLTS": 3.3, "BOARD_BITS": 10}
TOLD = {"REFERENCE_VOLTS": 3.3, "ADC_BITS": 12}
BOARDS = {
    "uno": UNO,
    "uno on a low supply": UNO | {"BOARD_VOLTS": 4.7, "REFERENCE_VOLTS": 4.7},
    "pro mini": PRO_MINI | TOLD | {"ADC_BITS": 10},
    "12 bits on request": ARM | TOLD,
    "12 bits at first": ARM | TOLD | {"BOARD_BITS": 12, "ADC_BITS": 10},
    "10 bits padded to 12": ARM | TOLD | {"BOARD_TRUE_BITS": 10},
}


def compile_sketch(program, board, volts):
    defines = [f"-D{name}={value}" for name, value in (board | {"INPUT_VOLTS": volts}).items()]
    command = ["g++", "-I", FOLDER / "host", *defines, "-x", "c++", FOLDER / "serial_meter.ino", "-o", program]
    return subprocess.run(command, capture_output=True, text=True, timeout=60, check=False)


def sample(program, board, volts):
    compiled = compile_sketch(program, board, volts)
    assert compiled.returncode == 0, compiled.stderr
    reply = subprocess.run([program], input=b"R 7\n", capture_output=True, timeout=20, check=True).stdout
    return parse_reply(reply)[1]


@pytest.mark.parametrize("board", BOARDS)
def test_the_sketch_reads_true_volts(tmp_path, board):
    read = sample(tmp_path / "board", BOARDS[board], 1.2)
    assert read.value == pytest.approx(1.2, abs=0.005)
    assert not read.saturated


@pytest.mark.parametrize("board", ["uno", "12 bits on request", "10 bits padded to 12"])
def test_the_sketch_flags_an_input_above_the_reference(tmp_path, board):
    assert sample(tmp_path / "board", BOARDS[board], 5.1).saturated


@pytest.mark.parametrize(
    ("board", "message"),
    [
        (PRO_MINI, "set REFERENCE_VOLTS and ADC_BITS"),
        (ARM | {"REFERENCE_VOLTS": 3.3}, "set REFERENCE_VOLTS and ADC_BITS"),
        (UNO | {"ADC_BITS": 12}, "has 10 bits"),
        (ARM | TOLD | {"ADC_BITS": 24}, "from 10 to 16"),
        (ARM | TOLD | {"ARDUINO_ARCH_ESP32": 1}, "use another board"),
    ],
)
def test_the_sketch_does_not_compile_where_it_would_read_wrong(tmp_path, board, message):
    compiled = compile_sketch(tmp_path / "board", board, 1.2)
    assert compiled.returncode != 0
    assert message in compiled.stderr
