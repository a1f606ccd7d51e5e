"""The least that a message and its answer can cost between two processes."""

import multiprocessing
import time

import zmq

ROUND_TRIPS = 5000


def _echo(port: int, server_key: bytes | None) -> None:
    socket = zmq.Context().socket(zmq.DEALER)
    socket.rcvtimeo = 10_000
    if server_key:
        socket.curve_publickey, socket.curve_secretkey = zmq.curve_keypair()
        socket.curve_serverkey = server_key
    socket.connect(f"tcp://127.0.0.1:{port}")
    socket.send(b"hello")
    for _ in range(ROUND_TRIPS):
        socket.send(socket.recv())
    socket.close(1000)
    socket.context.term()


def bare_round_trips(curve: bool) -> list[float]:
    with zmq.Context() as context, context.socket(zmq.ROUTER) as socket:
        socket.rcvtimeo, socket.linger = 10_000, 0
        public, secret = zmq.curve_keypair()
        if curve:
            socket.curve_secretkey, socket.curve_server = secret, True
        port = socket.bind_to_random_port("tcp://127.0.0.1")
        peer = multiprocessing.get_context("spawn").Process(target=_echo, args=(port, public if curve else None))
        peer.start()
        message = [socket.recv_multipart()[0], bytes(32)]
        times = []
        for _ in range(ROUND_TRIPS):
            began = time.perf_counter()
            socket.send_multipart(message)
            socket.recv_multipart()
            times.append(time.perf_counter() - began)
        peer.join(10)
    return times
