"""The results of each release open, report and resume. What they hold is read here by plain SQL."""

import re
import sqlite3
from contextlib import closing

import pytest

import testbed
from testbed.results import schema, store
from testbed.results.reader import Reader
from tests.helpers import released_results, succeeded
from tests.support.lab import read_csv

ON_THE_BUS = "a432709-several-ers-on-the-bus"
SEVERAL_ERS = ("a432709-several-ers", ON_THE_BUS)
SIMULATED = ("11aa370", "a432709-one-er", "a432709-several-ers")
RELEASES = ("v1", *SIMULATED, ON_THE_BUS)

# Of each table: the columns that tell the rows of one trial apart, in the database and in its export.
ROW_KEYS = {
    "trials": (),
    "phases": ("et",),
    "slots": ("stage", "slot"),
    "receivers": ("er",),
    "beams": ("beam", "et"),
    "further_slots": ("stage", "slot", "er"),
}
NOT_EXPORTED = {"id", "point_id", "run_id", "trial_id", "reading"}
REWRITTEN_AT_EACH_RUN = ("campaign", "points")


def stored(folder):
    """Every row of every table, as a dict."""
    with closing(sqlite3.connect(folder / "results.sqlite")) as database:
        database.row_factory = sqlite3.Row
        names = [name for (name,) in database.execute("SELECT name FROM sqlite_master WHERE type = 'table'")]
        return {name: [dict(row) for row in database.execute(f"SELECT * FROM {name}")] for name in names}


def format_of(folder):
    with closing(sqlite3.connect(folder / "results.sqlite")) as database:
        return schema.format_of(database)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def rows_of(results, name):
    frame = results.table(name).astype(object)
    return frame.where(frame.notna(), None).to_dict("records")


def as_exported(tables, name):
    """The rows of a stored table, under the names that its export gives them."""
    points = {point["id"]: point for point in tables["points"]}
    trials = {trial["id"]: trial for trial in tables["trials"]}
    slots = {(slot["trial_id"], slot["reading"]): slot for slot in tables["slots"]}
    for row in tables[name]:
        trial = trials[row.get("trial_id", row.get("id"))]
        point = points[trial["point_id"]]
        own = {"experiment": point["experiment"], "point": point["point"], "trial": trial["trial"]}
        own |= {column: value for column, value in row.items() if column not in NOT_EXPORTED}
        if "is_on" in own:
            own["on"] = own.pop("is_on")
        if "flags" in own:
            slot = slots[row["trial_id"], row["reading"]]
            if slot["stage"] not in ("train", "hold"):
                continue
            flags = own.pop("flags")
            own |= {"stage": slot["stage"], "slot": slot["slot"], "saturated": flags & 1, "below_floor": flags >> 1 & 1}
        yield own


def by_key(rows, name):
    return {tuple(row[key] for key in ("experiment", "point", "trial", *ROW_KEYS[name])): row for row in rows}


@pytest.mark.parametrize("release", RELEASES)
def test_every_stored_value_reads_back_and_the_file_is_not_written_to(tmp_path, release):
    tables = stored(released_results(release, tmp_path))
    before = contents(tmp_path)
    results = testbed.load_results(tmp_path)
    for name in ROW_KEYS.keys() & tables.keys():
        expected = by_key(as_exported(tables, name), name)
        read = by_key(rows_of(results, name), name)
        assert expected
        assert read.keys() == expected.keys()
        for key, row in expected.items():
            assert {column: read[key][column] for column in row} == row, name
    doubts = [code for trial in results.trials() for code in trial["doubts"].split()]
    assert doubts == [doubt["code"] for doubt in tables.get("doubts", ())]
    assert results.table("summary").trials.sum() == len(tables["trials"])
    assert contents(tmp_path) == before


@pytest.mark.parametrize("release", RELEASES)
def test_the_least_and_the_total_power_are_those_of_the_served_ers(tmp_path, release):
    tables = stored(released_results(release, tmp_path))
    read = by_key(testbed.load_results(tmp_path).trials(), "trials")
    counts = []
    for trial, key in zip(tables["trials"], by_key(as_exported(tables, "trials"), "trials"), strict=True):
        served = [trial]
        if release in SEVERAL_ERS:
            served = [er for er in tables["receivers"] if er["trial_id"] == trial["id"] and er["role"] == "served"]
        counts.append(len(served))
        for prefix in ("", "hold_"):
            powers_w = [er[f"{prefix}power_w"] for er in served]
            assert read[key][f"{prefix}least_power_w"] == min(powers_w)
            assert read[key][f"{prefix}total_power_w"] == pytest.approx(sum(powers_w), rel=1e-12, abs=0)
    assert set(counts) == ({1, 2, 3} if release in SEVERAL_ERS else {1})


@pytest.mark.parametrize("release", RELEASES)
def test_each_quantity_came_with_the_format_that_it_names(tmp_path, release):
    """Format 2 had these quantities for the hub or for the whole trial only."""
    not_yet = {
        "receivers": {"train_energy_j", "hold_energy_j", "energy_j"},
        "slots": {"null_db"},
        "further_slots": {"null_db", "energy_j"},
    }
    tables = stored(released_results(release, tmp_path))
    for table in schema.TABLES:
        if tables.get(table.name):
            declared = {name for name, each in table.quantities.items() if each.since <= format_of(tmp_path)}
            assert tables[table.name][0].keys() - table.others.keys() == declared - not_yet.get(table.name, set())


@pytest.mark.slow
@pytest.mark.report
@pytest.mark.parametrize("release", ["a432709-one-er", *SEVERAL_ERS])  # test_energy.py has the first two releases
def test_report_writes_the_page_and_the_exports(lab, release):
    tables = stored(released_results(release, lab.out))
    before = (lab.out / "results.sqlite").read_bytes()
    succeeded(lab.run("report", lab.out))
    page = (lab.out / "report.html").read_text()
    assert all(point["experiment"] in page for point in tables["points"])
    for name in ROW_KEYS.keys() & tables.keys():
        assert len(read_csv(lab.out / f"{name}.csv")) == len(list(as_exported(tables, name)))
    assert (lab.out / "results.sqlite").read_bytes() == before


def with_twice_the_trials(lab):
    """The config that the results keep, on the lab's port."""
    text = Reader(lab.out).config_text or "[mock]\nets = 2\n[[experiment]]\nwindows = 2\nhold_slots = 2\ntrials = 2\n"
    text = re.sub(r"\[bus\]\naddress = .*", "", text)
    text = re.sub(r"trials = (\d+)", lambda found: f"trials = {2 * int(found[1])}", text)
    lab.config.write_text(f'[bus]\naddress = "tcp://127.0.0.1:{lab.port}"\n{text}')
    return lab.config


def as_read(folder):
    results = testbed.load_results(folder)
    return {name: by_key(rows_of(results, name), name) for name in ROW_KEYS}


def assert_resumes(folder, resume):
    tables = stored(folder)
    read = as_read(folder)
    scales = Reader(folder).scales
    resume()

    assert format_of(folder) == schema.FORMAT_VERSION >= 3
    assert Reader(folder).progress() == (2 * len(tables["trials"]),) * 2
    assert Reader(folder).scales == scales
    migrated = stored(folder)
    for table in schema.TABLES:
        assert all(row.keys() == table.columns.keys() for row in migrated[table.name])
    for name in tables.keys() - set(REWRITTEN_AT_EACH_RUN):
        for old, new in zip(tables[name], migrated[name][: len(tables[name])], strict=True):
            assert {column: new[column] for column in old} == old, name
    for name, rows in as_read(folder).items():
        for key, old in read[name].items():
            plans = dict.fromkeys(("trials", "clocks"))  # the plan has grown, and sounding has got that key
            assert rows[key] | plans == old | plans, name


@pytest.mark.parametrize("release", SIMULATED)
def test_a_simulation_resumes_in_the_latest_format_and_keeps_every_value(lab, release):
    released_results(release, lab.out)
    assert_resumes(lab.out, lambda: testbed.simulate(with_twice_the_trials(lab), out=lab.out, resume=True))


def test_the_first_releases_campaign_resumes_in_the_latest_format_and_keeps_every_value(lab):
    released_results("v1", lab.out)
    assert_resumes(lab.out, lambda: testbed.run_campaign(with_twice_the_trials(lab), out=lab.out, resume=True))


def test_several_ers_resume_on_the_bus_but_not_with_another_scale_before_or_after_the_migration(lab, libiio):
    def restart_er_3(config):
        joined = lab.log("er3").count("meter: ")
        lab.processes["er3"].terminate()
        lab.processes["er3"].wait(20)
        lab.start("er3", "er", "--id", 3, config)
        lab.wait_for_log("er3", "meter: ", times=joined + 1)

    def assert_refused():
        restart_er_3(other)
        before = stored(lab.out)
        with pytest.raises(testbed.InputError, match=r"began with: ER 3's intercept_dbm was 20.0 and is now 23.0\."):
            testbed.run_campaign(with_twice_the_trials(lab), out=lab.out, resume=True)
        assert stored(lab.out) == before

    released_results(ON_THE_BUS, lab.out)
    other = lab.folder / "other.toml"  # ER 3's own, so that the runner's plan is unchanged
    other.write_text(with_twice_the_trials(lab).read_text().replace('"ad8318"', '"ad8318"\nintercept_dbm = 23'))
    lab.start_daemons(3, emulator=True, ers=3)
    assert_refused()
    restart_er_3(lab.config)
    assert_resumes(lab.out, lambda: testbed.run_campaign(lab.config, out=lab.out, resume=True))
    assert_refused()


@pytest.mark.parametrize("release", ["11aa370", "a432709-several-ers"])
def test_a_resumption_that_fails_as_it_begins_leaves_the_earlier_format(lab, monkeypatch, release):
    """The earlier release can then still open the folder, and no table is left half filled."""

    def disk_is_full(_):
        raise sqlite3.OperationalError("database or disk is full")

    before = (stored(released_results(release, lab.out)), format_of(lab.out))
    with monkeypatch.context() as patch:
        patch.setattr(store.Store, "_end_run", disk_is_full)  # which comes between the migration and its commit
        with pytest.raises(testbed.TestbedError, match="full"):
            testbed.simulate(with_twice_the_trials(lab), out=lab.out, resume=True)
    assert (stored(lab.out), format_of(lab.out)) == before
    assert_resumes(lab.out, lambda: testbed.simulate(lab.config, out=lab.out, resume=True))


def test_the_columns_that_a432709_exported_keep_their_positions(tmp_path):
    results = testbed.simulate({"mock": {"ets": 2}, "experiment": [{"trials": 1}]}, out=tmp_path)
    assert list(next(results.trials()))[10:13] == ["power_w", "raw", "efficiency"]
    assert list(next(results.slots()))[3:7] == ["slot", "time_s", "power_w", "stage"]
