"""The benchmark's part on `testbed watch`."""

import json
import signal
import sqlite3
import statistics
import tempfile
import threading
import time
from contextlib import ExitStack, closing
from pathlib import Path

from playwright.sync_api import Browser

from testbed.bench.connection import Connection
from testbed.config import load_config
from testbed.devices.meters.reading import describe
from testbed.protocols.receivers import HUB
from tests.support.browser import chromium
from tests.support.lab import Lab, wait_until, watched

_TURNS, _TURN_S = 25, 2.0
_WARM_UP_S = 6.0  # a browser goes on compiling for a while after a page has loaded
_PAGE_ASKS_EVERY_S = 0.75
_PLOTS_DRAWN = "() => window.Bokeh?.documents?.length && Bokeh.documents.every((plot) => plot.is_idle)"


def watch() -> None:
    with tempfile.TemporaryDirectory() as folder, chromium() as browser:
        for number, part in enumerate((_delay, _large_campaigns, _slot_cost)):
            with Lab(Path(folder, str(number))) as lab:
                part(lab, browser)


def _start_hold(lab: Lab, settle_s: float) -> None:
    hold = {"trials": 1, "hold_slots": 10**9, "maintain": "track", "settle_s": settle_s}
    lab.write_config(mock={"noise_db": 0.5}, experiment=[{"trials": 20}, hold])
    lab.start_daemons(5)
    lab.start_node("runner")
    wait_until(lambda: lab.completed() == 20, "the hold")


def _delay(lab: Lab, browser: Browser) -> None:
    """From the ER's having a reading to the page's showing it."""
    _start_hold(lab, settle_s=0.9)
    read_at, delays, last = {}, [], ""
    with closing(Connection(load_config(lab.config), "benchmark")) as er, browser.new_page() as page:
        page.goto(lab.start_watch(lab.out))
        began = time.perf_counter()
        while time.perf_counter() - began < 40:
            if (text := describe(er.read_power(5)[HUB])) != last:
                read_at[last := text] = time.perf_counter()
            if at := read_at.pop(page.inner_text("#power b"), None):
                delays.append(time.perf_counter() - at)
            time.sleep(0.01)
    cells = f"{len(delays)} | {statistics.median(delays):.2f} | {max(delays):.2f}"
    print(f"\n| readings followed to the page | median delay s | longest s |\n|---|---|---|\n| {cells} |", flush=True)


def _large_campaigns(lab: Lab, browser: Browser) -> None:
    print("\n| a million slots | `watch` starts, s | page with its plots, s | update, kB |\n|---|---|---|---|")
    cases = {
        "one hold": {"trials": 1, "hold_slots": 10**6},
        "25,000 trials": {"trials": 25_000},
    }
    for name, experiment in cases.items():
        lab.write_config(mock={"noise_db": 0.2, "drift_deg_per_slot": 0.1}, experiment=[experiment])
        lab.run("simulate", lab.config, "--no-slots", "--out", name, limit_s=900).check_returncode()
        began = time.perf_counter()
        url = lab.start_watch(name)
        start_s, loads_s = time.perf_counter() - began, []
        for _ in range(3):
            with browser.new_page() as page:  # with an empty cache
                began = time.perf_counter()
                page.goto(url)
                page.wait_for_function(_PLOTS_DRAWN)
                loads_s.append(time.perf_counter() - began)
        size = len(json.dumps(watched(url), separators=(",", ":")))
        print(f"| {name} | {start_s:.2f} | {max(loads_s):.2f} | {size / 1000:.0f} |", flush=True)
        lab.processes["watch"].terminate()


def _slot_cost(lab: Lab, browser: Browser) -> None:
    """A machine's speed wanders, so `watch` is frozen and thawed in short turns. Its pages wait meanwhile."""

    def keep_asking(stop: threading.Event) -> None:
        while not stop.wait(_PAGE_ASKS_EVERY_S):
            watched(url)

    _start_hold(lab, settle_s=0)
    url = lab.start_watch(lab.out)
    print("\n| three pages | slot µs without | with | median of the turns' ratios |\n|---|---|---|---|")
    for where in ("their requests alone", "the browser on this machine too"):
        with ExitStack() as stack:
            for _ in range(3):
                if "browser" in where:
                    page = stack.enter_context(browser.new_page())
                    page.goto(url)
                    page.wait_for_function(_PLOTS_DRAWN)
                else:
                    asker = threading.Thread(target=keep_asking, args=(stop := threading.Event(),))
                    asker.start()
                    stack.callback(asker.join)
                    stack.callback(stop.set)
            time.sleep(_WARM_UP_S)
            turns = [(_mean_slot_s(lab, signal.SIGSTOP), _mean_slot_s(lab, signal.SIGCONT)) for _ in range(_TURNS)]
        without, with_pages = (statistics.median(side) * 1e6 for side in zip(*turns, strict=True))
        ratio = statistics.median(b / a for a, b in turns)
        print(f"| {where} | {without:.0f} | {with_pages:.0f} | {ratio:.3f} |", flush=True)


def _mean_slot_s(lab: Lab, to_watch: signal.Signals) -> float:
    def latest() -> tuple[int, float]:
        return database.execute(
            "SELECT reading, time_s FROM slots ORDER BY trial_id DESC, reading DESC LIMIT 1"
        ).fetchone()

    with closing(sqlite3.connect(f"file:{lab.out}/results.sqlite?mode=ro", uri=True)) as database:
        # Readings are stored in batches, so the turn begins and ends with one.
        before = latest()
        first = wait_until(lambda: (now := latest()) != before and now, "a batch")
        lab.processes["watch"].send_signal(to_watch)
        time.sleep(_TURN_S)
        last = latest()
    return (last[1] - first[1]) / (last[0] - first[0])
