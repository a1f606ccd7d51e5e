"""The GRBL driver alone, on the emulators of the three firmwares."""

import contextlib
from concurrent.futures import ThreadPoolExecutor

import pytest

from testbed import AlarmError, DeviceError
from testbed.devices.positioners import grbl_link
from testbed.devices.positioners.grbl import Grbl, GrblSettings
from testbed.sim.emulated.grbl import EmulatedGrbl
from testbed.sim.emulated.grbl_variants import EmulatedFluidNc, EmulatedGrblHal
from tests.support.lab import wait_until

ORIGIN = (2.0, 2.0, 0.7)
NEAR = (1.97, 1.98, 0.7)
FAR = (1.0, 1.9, 0.7)
FIRMWARES = {"GRBL": EmulatedGrbl, "grblHAL": EmulatedGrblHal, "FluidNC": EmulatedFluidNc}

pytestmark = pytest.mark.slow


@pytest.fixture
def rig(monkeypatch):
    """Makes an emulator with these attributes, just switched on, and a driver for it."""
    monkeypatch.setattr(grbl_link, "_STATUS_EVERY_S", 0.02)  # an emulator needs less patience
    monkeypatch.setattr(grbl_link, "_GREETING_S", 0.1)
    with contextlib.ExitStack() as stack:

        def make(firmware="GRBL", **attributes):
            gantry = stack.enter_context(contextlib.closing(FIRMWARES[firmware](GrblSettings(origin_m=ORIGIN), 0)))
            for name, value in attributes.items():
                setattr(gantry, name, value)
            gantry.restart()
            settings = GrblSettings(origin_m=ORIGIN, timeout_s=10, **gantry.keys)
            return gantry, stack.enter_context(contextlib.closing(Grbl(settings, 0)))

        yield make


@pytest.fixture
def homed(rig):
    def make(firmware="GRBL", **attributes):
        gantry, driver = rig(firmware, **attributes)
        driver.open()
        assert driver.home()
        return gantry, driver

    return make


@contextlib.contextmanager
def long_move(gantry, driver):
    gantry.pace = 1
    with ThreadPoolExecutor(1) as pool:
        move = pool.submit(driver.move, FAR)
        wait_until(lambda: gantry.state == "Run", "motion", 10)
        yield move


def stands_at(gantry, place):
    return gantry.state == "Idle" and gantry.place_m == pytest.approx(place[:2], abs=1e-5)


def has_nothing_to_resume(gantry):
    return not gantry.is_moving and not gantry._moves


def moves_sent(gantry):
    return [line for line in gantry.heard if "G1" in line.split()]


@pytest.mark.parametrize(
    ("firmware", "attributes"),
    [
        pytest.param("GRBL", {"inches": True}, id="work positions in inches"),
        pytest.param("GRBL", {"report_mask": 1, "inches": True}, id="machine positions in inches"),
        pytest.param("GRBL", {"startup_line": "G55 G20 G91"}, id="another system and other modes"),
        pytest.param("grblHAL", {"report_mask": 1, "work_offset": -200 - 100j}, id="an offset never reported"),
        pytest.param("grblHAL", {}, id="an offset reported late"),
        pytest.param("grblHAL", {"report_mask": 0, "g92_offset": 7 - 9j, "tool_offset": 2 + 3j}, id="three offsets"),
        pytest.param("grblHAL", {"report_mask": 4095}, id="sub-states"),
        pytest.param("FluidNC", {}, id="an offset reported elsewhere"),
        pytest.param("FluidNC", {"report_mask": 0, "inches": True}, id="inches that $$ does not list"),
        pytest.param("FluidNC", {"banner": "Grbl 1.1f", "inches": True}, id="a borrowed banner"),
    ],
)
def test_it_goes_where_it_is_told_whatever_the_offsets_and_reports(homed, firmware, attributes):
    gantry, driver = homed(firmware, **attributes)
    driver.move((1.9, 1.9, 0.7))
    assert stands_at(gantry, (1.9, 1.9))


@pytest.mark.parametrize("firmware", FIRMWARES)
def test_it_names_the_firmware_and_writes_no_setting(rig, firmware):
    gantry, driver = rig(firmware, report_mask=0)
    assert driver.open().startswith(firmware + " ")
    driver.home()
    driver.move(NEAR)
    commands = {line.split()[0] for line in gantry.heard if not line.startswith("$/")}
    assert commands <= {"$I", "$$", "$H", "$G", "$#", "G21", "G53", "G4"}
    assert not any("=" in line for line in gantry.heard)


def test_an_offset_that_is_changed_between_moves_does_not_matter(homed):
    gantry, driver = homed()
    gantry.work_offset = -50j
    driver.move(NEAR)
    assert stands_at(gantry, NEAR)


def test_work_positions_are_refused_if_their_offset_cannot_be_read(homed):
    gantry, driver = homed()
    gantry._system = "G56"  # which the emulator's $# leaves out
    with pytest.raises(AlarmError, match=r"set \$10=1"):
        driver.move(NEAR)


@pytest.mark.parametrize("veer_mm", [-200j, 300], ids=["sideways", "backwards"])
def test_it_stops_when_it_leaves_its_path(homed, veer_mm):
    gantry, driver = homed(report_mask=1)
    driver.move((1.6, 1.9, 0.7))
    gantry.veer_mm = veer_mm
    gantry.pace = 1
    with pytest.raises(AlarmError, match="left its path"):
        driver.move(FAR)
    assert has_nothing_to_resume(gantry)
    assert gantry.place_m == pytest.approx((1.6, 1.9), abs=0.1)


def test_it_stops_when_a_short_move_runs_past_its_end(homed):
    gantry, driver = homed(report_mask=1, veer_mm=-500, pace=1, true_mm=-2 - 2j)
    with pytest.raises(AlarmError, match="left its path"):
        driver.move((1.994, 1.999, 0.7))
    assert has_nothing_to_resume(gantry)
    assert gantry.place_m[0] > 1.9


@pytest.mark.parametrize("firmware", FIRMWARES)
def test_a_halt_keeps_the_position(homed, firmware):
    gantry, driver = homed(firmware, report_mask=0, g92_offset=7 - 9j)
    with long_move(gantry, driver) as move:
        driver.halt.set()
        move.result()
    assert gantry.state == "Idle"
    driver.halt.clear()
    gantry.pace = 20
    driver.move(NEAR)
    assert stands_at(gantry, NEAR)


def test_a_reboot_during_a_halt_is_not_taken_for_the_reset(rig):
    gantry, driver = rig(homing=False)
    driver.open()
    driver.home()
    reset = gantry._reset

    def reboot():
        gantry._reset = reset
        gantry.restart()

    gantry._reset = reboot
    with long_move(gantry, driver) as move:
        driver.halt.set()
        with pytest.raises(AlarmError, match=r"is at 0\.0, 0\.0 mm, not at rest"):
            move.result()


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        (lambda gantry: setattr(gantry, "travel_mm", 10), "ALARM:2"),
        (lambda gantry: gantry.restart(), "restarted"),
        (lambda gantry: setattr(gantry, "state", "Alarm"), "state Alarm"),
        (lambda gantry: setattr(gantry, "state", "Hold:0"), "state Hold"),
        (lambda gantry: setattr(gantry, "true_mm", -50j), "not at rest at -1.0"),
        (lambda gantry: gantry._obey_gcode("G53 G1 X-900 Y-1 F100"), "moving unasked"),
        (lambda gantry: setattr(gantry, "veer_mm", 2 + 2j), "not at rest at -30.0"),
    ],
)
def test_a_move_that_goes_wrong_says_why(homed, fault, words):
    gantry, driver = homed()
    fault(gantry)
    with pytest.raises(DeviceError, match=words) as raised:
        driver.move((1.97, 1.97, 0.7))
    assert isinstance(raised.value, AlarmError) == (words != "restarted")


@pytest.mark.parametrize("firmware", ["GRBL", "FluidNC"])
def test_it_goes_no_faster_than_it_can_stop(homed, firmware):
    gantry, driver = homed(firmware, braking=10)
    driver.move((1.996, 1.999, 0.7))
    assert [line.split()[-1] for line in moves_sent(gantry)] == ["F600"]


@pytest.mark.parametrize(
    ("firmware", "attributes", "lowest_m", "highest_m"),
    [
        pytest.param("GRBL", {}, 1.95, 2.0, id="stock"),
        pytest.param("GRBL", {"homes_downwards": True}, 1.95, 2.0, id="the other corner"),
        pytest.param("GRBL", {"startup_line": "G53 G1 X-40 Y-40 F200"}, 1.95, 2.0, id="a move after homing"),
        pytest.param("grblHAL", {"homes_downwards": True, "zero_at_home": True}, 2.0, 2.05, id="zero at home"),
        pytest.param("GRBL", {"zero_at_home": True}, 1.95, 2.0, id="zero at home, at the top"),
        pytest.param("FluidNC", {}, 1.95, 2.0, id="zero at the top"),
        pytest.param("FluidNC", {"homes_downwards": True, "mpos_mm": -5}, 1.995, 2.045, id="zero inside"),
    ],
)
def test_it_reaches_all_of_its_travel_and_refuses_more(homed, firmware, attributes, lowest_m, highest_m):
    gantry, driver = homed(firmware, travel_mm=50, **attributes)
    for outside_m in (lowest_m - 0.001, highest_m + 0.001):
        with pytest.raises(AlarmError, match="cannot go to x"):
            driver.move((outside_m, lowest_m, 0.7))
        with pytest.raises(AlarmError, match="cannot go to y"):
            driver.move((lowest_m, outside_m, 0.7))
    assert moves_sent(gantry) == []
    for corner in [(lowest_m, highest_m, 0.7), (highest_m, lowest_m, 0.7)]:
        driver.move(corner)
        assert stands_at(gantry, corner)


def test_a_halt_holds_a_move_that_a_startup_line_began(rig):
    gantry, driver = rig(startup_line="G53 G1 X-900 Y-900 F100")
    driver.open()
    with ThreadPoolExecutor(1) as pool:
        homing = pool.submit(driver.home)
        wait_until(lambda: gantry.state == "Run" and gantry.true_mm.real < -10, "the startup line", 10)
        driver.halt.set()
        with pytest.raises(AlarmError, match="a move of its own"):
            homing.result(10)
    wait_until(lambda: gantry.state == "Hold:0", "the hold", 10)


@pytest.mark.parametrize(
    ("firmware", "remedy"), [("GRBL", "HOMING_CYCLE"), ("grblHAL", r"\$44=3"), ("FluidNC", "homing section of z")]
)
def test_homing_without_a_z_switch_fails_with_the_remedy(rig, firmware, remedy):
    _, driver = rig(firmware, switches="XY")
    driver.open()
    with pytest.raises(AlarmError, match=f"ALARM:9.*no z switch.*{remedy}"):
        driver.home()


def test_an_emergency_stop_is_not_taken_for_a_wrong_port(rig, monkeypatch):
    monkeypatch.setattr(grbl_link, "_BOOT_S", 0.05)
    _, driver = rig("grblHAL", emergency_stop=True, report_mask=4095)
    with pytest.raises(AlarmError, match=r"Alarm:10.*emergency stop"):
        driver.open()


def test_a_second_banner_on_connecting_is_not_taken_for_a_restart(rig, monkeypatch):
    gantry, driver = rig("grblHAL", native_usb=True, pace=5)
    monkeypatch.undo()
    driver.open()
    assert driver.home()
    assert gantry.state == "Idle"


def test_an_open_door_is_named_on_connecting(rig):
    gantry, driver = rig(homing=False)
    gantry._start_up = lambda: setattr(gantry, "state", "Door:1")
    with pytest.raises(AlarmError, match="state Door:1"):
        driver.open()


@pytest.mark.parametrize("firmware", FIRMWARES)
def test_without_homing_it_counts_from_where_it_was_switched_on(rig, firmware):
    gantry, driver = rig(firmware, homing=False, true_mm=0j)
    driver.open()
    assert driver.home() is False
    driver.move((2.03, 1.98, 0.7))
    assert stands_at(gantry, (2.03, 1.98))


@pytest.mark.parametrize("firmware", FIRMWARES)
def test_without_homing_a_count_left_by_earlier_moves_is_refused(rig, firmware):
    gantry, driver = rig(firmware, homing=False)
    gantry.true_mm -= 100 + 100j
    gantry.push_to(0j)
    driver.open()
    with pytest.raises(AlarmError, match=r"counts -100\.0, -100\.0 mm.*switch its controller off and on"):
        driver.home()


@pytest.mark.parametrize("firmware", ["grblHAL", "FluidNC"])
def test_homing_that_leaves_an_axis_out_is_not_believed(rig, firmware):
    _, driver = rig(firmware, homed_axes="XZ")
    driver.open()
    with pytest.raises(AlarmError, match="cannot home, and is locked"):
        driver.home()


def garble_once(driver, right, wrong):
    """In what the driver sends."""
    write = driver._link.write

    def write_wrongly(data):
        if right in data:
            driver._link.write = write
        write(data.replace(right, wrong))

    driver._link.write = write_wrongly


@pytest.mark.parametrize("garbled", [b"$", b"$I", b"$X"])
def test_an_ok_for_a_garbled_homing_command_is_not_believed(rig, garbled):
    _, driver = rig()
    driver.open()
    garble_once(driver, b"$H", garbled)
    with pytest.raises(DeviceError, match="did not home"):
        driver.home()


def test_a_setting_that_is_garbled_once_does_not_switch_homing_off(rig):
    gantry, driver = rig()
    send = gantry.send

    def send_wrongly(data):
        if b"$22=" in data:
            gantry.send = send
        send(data.replace(b"$22=", b"$2="))

    gantry.send = send_wrongly
    driver.open()
    assert driver.home()


def test_a_hold_that_is_lost_is_sent_again(homed):
    gantry, driver = homed()
    with long_move(gantry, driver) as move:
        garble_once(driver, b"!", b"")
        gantry.veer_mm = -900j
        with pytest.raises(AlarmError, match="left its path"):
            move.result(30)
    assert has_nothing_to_resume(gantry)
    assert gantry.state != "Alarm"  # as it would be if it was reset while moving


def test_a_startup_line_that_moves_it_after_a_halt_is_held(homed):
    gantry, driver = homed()
    gantry.startup_line = "G53 G1 X-900 Y-900 F600"
    with long_move(gantry, driver) as move:
        driver.halt.set()
        with pytest.raises(AlarmError, match="moving unasked"):
            move.result(30)
    wait_until(lambda: gantry.state == "Hold:0", "the hold", 10)


def test_a_question_that_the_controller_misses_is_asked_again(homed):
    gantry, driver = homed()
    garble_once(driver, b"?", b"")
    driver.move(NEAR)
    assert stands_at(gantry, NEAR)
