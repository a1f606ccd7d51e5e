"""What a notebook shows of the API and of results, and what a default figure draws."""

import math

import pytest
from matplotlib.collections import LineCollection

import testbed
from testbed.cli import main
from testbed.config.recordings import read_rectenna
from testbed.report.words import phrase


def simulate(folder, mock=None, **experiment):
    study = {"mock": {"ets": 3} | (mock or {}), "experiment": [{"trials": 4} | experiment]}
    return testbed.simulate(study, out=folder, jobs=1)


def test_completion_offers_the_public_names_and_no_module():
    assert [name for name in dir(testbed) if name.startswith("si")] == ["simulate"]


def test_results_show_the_summary_whose_main_columns_come_first(tmp_path):
    results = simulate(tmp_path, protocol=["fringe", "none"], name="<b>")
    shown = results._repr_html_()
    assert all(text in shown for text in ("<table", "fringe", "efficiency", "mock mode", "&lt;b&gt;", "± 95%"))
    assert {"protocol", "efficiency", "power_dbm", "doubted"} <= set(results.table("summary").columns[:9])


def test_an_unknown_key_gets_a_suggestion_and_no_long_list(tmp_path):
    with pytest.raises(testbed.InputError, match=r"'noise_db'$"):
        simulate(tmp_path, noise_bd=1)


@pytest.mark.parametrize(("speeds", "words"), [("0.01 0 0", "ER moving at 0.01 m/s along x"), ("0 0 0", "ER at rest")])
def test_a_velocity_is_in_words(speeds, words):
    assert phrase("er_velocity_m_s", speeds) == words


@pytest.mark.parametrize(("mock", "drawn"), [({}, True), ({"noise_db": 0.1}, False), ({"noise_floor_dbm": 0}, False)])
@pytest.mark.slow
def test_the_papers_bound_is_drawn_only_where_it_holds(tmp_path, mock, drawn):
    simulate(tmp_path, mock, windows=[2, 3], name="e")
    main(["report", str(tmp_path), "--figures", "svg"], standalone_mode=False)
    assert (",bound," in (tmp_path / "figures" / "e-efficiency.csv").read_text()) == drawn


def test_an_interval_that_reaches_no_power_stays_within_the_figure(tmp_path):
    results = simulate(tmp_path, protocol="none", trials=2, tx_power_dbm=[10, 20])
    assert (results.table("summary").true_power_w_low <= 0).all()
    (axes,) = results.plot(x="tx_power_dbm", y="power_dbm").axes
    (bars,) = [each for each in axes.collections if isinstance(each, LineCollection)]
    low, high = axes.get_ylim()
    assert [low < y < high for bar in bars.get_segments() for _, y in bar] == [True] * 4


def test_a_rectenna_table_in_picowatts_is_read_as_published(tmp_path):
    rows = [f"915,{dbm},{round(1e9 * 10 ** (dbm / 10) / 2) * (dbm > -20)}" for dbm in range(-20, 1, 2)]
    (tmp_path / "t.csv").write_text("\n".join(["frequency_mhz,level_dbm,pwr_pw", *rows]))
    curve = dict(read_rectenna(tmp_path / "t.csv", 915e6))
    assert min(curve) == -18
    assert curve[-10] == pytest.approx(-10 + 10 * math.log10(0.5), abs=1e-6)
