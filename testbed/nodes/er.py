"""The ER daemon: the hub of the bus, the slot clock, and the owner of the meter."""

import logging
from contextlib import closing

from testbed.bus import messages as m
from testbed.bus.hub import Hub
from testbed.config import Config
from testbed.errors import DeviceError, TestbedError, explain
from testbed.nodes.custody import Holder
from testbed.nodes.jobs import Job
from testbed.nodes.switchboard import Switchboard
from testbed.signals import StopFlag

log = logging.getLogger(__name__)


def serve_er(config: Config, stop: StopFlag) -> None:
    # The port comes first: a second ER must fail before it touches the first one's meter.
    with closing(Hub(config)) as hub:
        board = Switchboard(config, hub, stop)
        with closing(board.receiver):
            board.receiver.open()
            board.open_for_business = True
            log.info("ER in %s mode, listening on %s", config.bench.mode, config.bus.address)
            try:
                while not stop.is_set:
                    board.attend()
                    _work(board, config)
            finally:
                board.fleet.silence()
                board.custody.release("lost the bench, as the ER stops")
    log.info("stopped")


def _work(board: Switchboard, config: Config) -> None:
    while (holder := board.custody.holder) and holder.waiting:
        request, holder.waiting = holder.waiting, None
        _carry_out(board, holder, request)
    if holder and board.fleet.fault:
        holder.broken = board.fleet.fault
        board.fleet.end_run()
    if board.peeks:
        try:
            answer = m.Peeked(board.receiver.read(0.0, config.er.section.averages), "")
        except DeviceError as error:
            answer = m.Peeked(None, str(error))
        while board.peeks:
            board.hub.send(board.peeks.pop(), answer)


def _carry_out(board: Switchboard, holder: Holder, request: m.Request) -> None:
    job = Job(board, holder, request)
    answer: m.Done | m.Failed
    try:
        answer = job.run()
        holder.broken = None
    except Exception as error:  # a plug-in's bug too fails only the trial
        board.fleet.end_run()
        answer = m.Failed(request.sequence, explain(error)[:1000])
        log.warning("RF off: %s", answer.reason, exc_info=not isinstance(error, TestbedError))
    job.send_records()
    board.hub.send(holder.route, answer)
    holder.busy = holder.waiting is not None
