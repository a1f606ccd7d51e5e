import threading

import zmq


class Tap:
    """Stands between one ET and the ER, and records what the ET is sent."""

    def __init__(self, er_port):
        self.frames = []
        self.to_inject = []
        self.passing = True
        self.heard = []
        self._context = zmq.Context()
        self._context.linger = 0
        self._front, self._back = self._context.socket(zmq.ROUTER), self._context.socket(zmq.DEALER)
        self.address = f"tcp://127.0.0.1:{self._front.bind_to_random_port('tcp://127.0.0.1')}"
        self._back.connect(f"tcp://127.0.0.1:{er_port}")
        self._closed = False
        self._thread = threading.Thread(target=self._forward)
        self._thread.start()

    def _forward(self):
        route = None
        while not self._closed:
            readable, _, _ = zmq.select([self._front, self._back], [], [], 0.01)
            if self._front in readable:
                route, frame = self._front.recv_multipart()
                self.heard.append(frame)
                if self.passing:
                    self._back.send(frame)
            if self._back in readable:
                frame = self._back.recv()
                if self.passing:
                    self.frames.append(frame)
                    self._front.send_multipart([route, frame])
            if self.to_inject:
                self._front.send_multipart([route, self.to_inject.pop(0)])

    def close(self):
        self._closed = True
        self._thread.join(10)
        self._context.destroy()
