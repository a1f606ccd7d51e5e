"""A Pluto that is not our emulator: it only stores what is written."""

import threading
from xml.etree import ElementTree

from testbed.sim.emulated import pluto_layout as at
from testbed.sim.emulated.iiod import IioContext


class StoringPluto(IioContext):
    """Has the attributes of a real Pluto's XML if it is given one, else those of our own layout."""

    def __init__(self, xml=None):
        values = {} if xml else at.factory_values(40_000_159)
        for device in ElementTree.fromstring(xml).iter("device") if xml else ():
            places = [(device, "", ""), *((ch, ch.get("type").upper(), ch.get("id")) for ch in device.iter("channel"))]
            for element, direction, channel in places:
                for attribute in element.findall("attribute"):
                    values[device.get("name"), direction, channel, attribute.get("name")] = attribute.get("value")
        super().__init__(values, at.formats())
        self.xml, self.streaming = xml, False
        self.running = threading.Event()
        self.running.set()

    def describe(self):
        return self.xml or super().describe()

    def write(self, key, value):
        self.running.wait(20)
        super().write(key, value)

    def open_buffer(self, device, cyclic):
        assert cyclic

    def push(self, device, data):
        self.streaming = True

    def close_buffer(self, device):
        self.streaming = False

    def field(self):
        gain_db, i, q = (float(self.values[key].removesuffix("dB")) for key in (at.TX_GAIN, at.SCALE_I, at.I_INTO_Q))
        return self.streaming * (self.values[at.TX_POWERDOWN] == "0") * 10 ** ((gain_db + 20) / 20) * complex(i, q)
