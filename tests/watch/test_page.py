"""The page itself, in a real browser, beside a real campaign."""

import pytest
from playwright.sync_api import expect

from tests.support.browser import chromium, find_chromium
from tests.support.lab import wait_until

MARKUP = "<img src=x onerror=alert(1)>"

pytestmark = pytest.mark.skipif(not find_chromium(), reason="needs a browser: sudo apt install chromium")


def test_the_page_says_that_it_waits_and_then_shows_the_campaign(lab):
    expect.set_options(timeout=60_000)
    lab.write_config(experiment=[{"trials": 2}])
    url = lab.start_watch(lab.out)
    with chromium() as browser:
        page = browser.new_page()
        errors = []
        page.on("pageerror", lambda error: errors.append(error))
        page.goto(url)
        expect(page.locator("#runner")).to_contain_text("WaitingNo campaign has begun yet")
        expect(page.locator("#rf")).to_contain_text("RF unknown")
        expect(page.locator("#folder")).to_have_text(str(lab.out))
        expect(page.locator("#alert")).to_be_hidden()

        lab.start("runner", "simulate", lab.config, "--out", lab.out, "--jobs", 1)
        expect(page.locator("#runner")).to_contain_text("Finished2 of 2 trials")
        expect(page.locator("#mode")).to_contain_text("Mock")
    assert errors == []


def test_the_page_follows_a_campaign_and_never_shows_a_dead_one_alive(lab):
    expect.set_options(timeout=60_000)
    scan = {"x_m": [0, 0.2], "y_m": [0, 0.2], "step_m": 0.1}
    lab.write_config(
        notes={"antenna": MARKUP},
        er={"position_m": [0, 0, 0]},
        mock={"channel": "free-space"},
        et=[{"id": 1, "position_m": [0, 0, 2]}],
        experiment=[{"name": MARKUP, "trials": 1, "scan": scan}, {"trials": 1, "hold_slots": 10**6, "settle_s": 0.02}],
    )
    lab.start_daemons(1)
    lab.start_node("runner")
    with chromium() as browser:
        wait_until(lab.completed, "the first trial")
        url = lab.start_watch(lab.out, "--token", "sesame")
        page, requests, errors = browser.new_page(viewport={"width": 360, "height": 700}), [], []
        page.on("request", lambda request: requests.append(request.url))
        page.on("pageerror", lambda error: errors.append(error))
        page.on("console", lambda message: message.type == "error" and errors.append(message.text))
        page.goto(url)
        text = page.locator
        expect(text("#runner")).to_contain_text("Running1 of 2 trials")
        expect(text("#rf")).to_contain_text("Simulated RF on")
        expect(text("#progress")).to_contain_text("ETA")
        expect(text("#scan small")).to_contain_text("9 of 9 places")

        def picture(stage):
            return text(f"#{stage} canvas").first.evaluate("canvas => canvas.toDataURL()")

        first = wait_until(
            lambda: len(picture("scan")) > 5000 and len(drawn := picture("hold")) > 5000 and drawn, "ink"
        )
        wait_until(lambda: picture("hold") != first, "the hold to grow")
        expect(text("#alert")).to_be_hidden()
        for place in ("#summary", "#notes", "#scan small"):
            expect(text(place)).to_contain_text(MARKUP)
        assert text("img").count() == 0
        assert page.evaluate("document.documentElement.scrollWidth") <= 360

        lab.processes["runner"].kill()
        expect(text("#alert")).to_contain_text("dead or frozen, so this data is stale")
        expect(text("#runner")).to_contain_text("Not responding")
        expect(text("#progress")).not_to_contain_text("ETA")
        expect(text("#rf")).to_contain_text("RF off")

        lab.start_node("runner")
        expect(text("#alert")).to_be_hidden()
        expect(text("#rf")).to_contain_text("Simulated RF on")
        lab.processes["runner"].terminate()
        expect(text("#alert")).to_contain_text("What stopped it: Ctrl-C, or a signal")
        assert errors == []

        lab.processes["watch"].terminate()
        expect(text("#alert")).to_contain_text("No contact")
        expect(text("#rf")).to_contain_text("RF unknown")
    assert all(request.startswith((url.partition("?")[0], "data:")) for request in requests)
    assert (lab.processes["watch"].wait(20), lab.log("watch").count("\n")) == (0, 1)


def test_the_page_has_a_row_for_each_of_several_ers(lab):
    expect.set_options(timeout=60_000)
    lab.write_config(mock={"ets": 2, "ers": 3}, experiment=[{"trials": 1, "ers": 2}])
    lab.run("simulate", lab.config, "--out", lab.out).check_returncode()
    with chromium() as browser:
        page = browser.new_page()
        page.goto(lab.start_watch(lab.out))
        expect(page.locator("#receivers tbody tr")).to_contain_text(["dBm", "dBm", "ER 3not knownnot read"])


def test_the_page_shows_the_served_er_and_the_nulls(lab):
    expect.set_options(timeout=60_000)
    nulls = {"protocol": "sounding", "protect": [[1, 3]], "trials": 1, "hold_slots": 50, "drift_deg_per_slot": 0.3}
    lab.write_config(mock={"ets": 8, "ers": 3}, experiment=[nulls])
    lab.run("simulate", lab.config, "--out", lab.out).check_returncode()
    with chromium() as browser:
        page = browser.new_page()
        errors = []
        page.on("pageerror", lambda error: errors.append(error))
        page.goto(lab.start_watch(lab.out))
        expect(page.locator("#power")).to_contain_text("ER 2")
        expect(page.locator("#null small")).to_contain_text("50 readings")
        expect(page.locator("#receivers tbody tr")).to_contain_text(["null", "served", "null"])
        expect(page.locator("#summary")).to_contain_text("held null dB")
        expect(page.locator("#ers tbody tr")).to_contain_text(["protected", "served", "protected"])
    assert errors == []
