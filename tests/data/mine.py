"""Plug-ins, sound and unsound, that the tests install."""

import math
import sys
import time
from pathlib import Path

import numpy as np

import testbed


class FileRadio(testbed.Radio):
    def open(self):
        return "file radio"

    def set_gain(self, gain_db):
        pass

    def emit(self, phase):
        Path("carrier").write_text(str(int(phase is not None)))

    def close(self):
        self.emit(None)


class FileMeter(testbed.Meter):
    unit = "mW"

    def open(self):
        return "file meter"

    def sample(self):
        return testbed.Sample(3.0 * int(Path("carrier").read_text()))

    def close(self):
        pass


class BuggyEt(testbed.Transmitter):
    def on_start(self):
        self.on, self.phase = True, 2.0 * self.et

    def on_tick(self, bits):
        raise RuntimeError("a bug in the plug-in")


def receive(training):
    yield training.start()
    yield testbed.slot(to=training.roster)


BUGGY = testbed.Protocol(receive, BuggyEt, lambda settings, ets: 1)


class OddRadio(FileRadio):
    def open(self):
        return "not UTF-8: \udcff"


class OddMeter(FileMeter):
    def open(self):
        return None

    def sample(self):
        return testbed.Sample(np.float32(super().sample().value), np.False_)


class OddSettings(testbed.Settings, frozen=True):
    how: str = ""


class OddEt(testbed.Transmitter):
    def on_start(self):
        self.on, self.phase = np.True_, math.nan if self.settings.how == "nan" else np.float32(1)
        self.token_to = "next" if self.settings.how == "token" else None
        if self.settings.how == "exit":
            sys.exit(3)


def receive_oddly(training):
    yield training.start()
    yield testbed.switch(np.True_, training.roster)
    yield testbed.slot(np.str_("1") if training.settings.how == "bits" else "", to=training.roster)


ODD = testbed.Protocol(receive_oddly, OddEt, lambda settings, ets: 1, OddSettings)


class SteerSettings(testbed.Settings, frozen=True):
    mistake: str = ""


def steer_at_half(training):
    level = yield testbed.steer(dict.fromkeys(training.roster, 0.5j))
    training.trace(heard_w=level)
    training.record(heard_w=level)
    if training.settings.mistake == "weight":
        yield testbed.steer({1: 2})
    if training.settings.mistake == "et":
        yield testbed.steer({99: 1})
    while training.settings.mistake == "wait" and not Path("go on").exists():
        time.sleep(0.01)
    if training.settings.mistake == "name":
        training.record(power_w=1)


HALF = testbed.Protocol(steer_at_half, settings=SteerSettings, sets_amplitude=True)
UNDECLARED = testbed.Protocol(steer_at_half, settings=SteerSettings)
