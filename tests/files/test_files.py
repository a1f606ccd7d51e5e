import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from testbed import InputError
from testbed.config import load_config
from testbed.config.recordings import read_channels, read_rectenna
from testbed.devices.meters.calibration import Calibration
from testbed.files.text import read_text
from testbed.files.toml import read_toml

CLEAN = "trial,et,gain_db,phase_deg\n1,1,-74.114,-10.7\n1,2,-76.5,30\n"
MINUS = "\N{MINUS SIGN}"
SAVED_AS = {
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-le"),
    "code page and title": ("Kanäle, gemessen bei 21 °C\n\n" + CLEAN).encode("cp1252"),
    "crlf": CLEAN.replace("\n", "\r\n").encode(),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ",").encode(),
    "quoted decimal commas": CLEAN.replace("-74.114", '"-74,114"').encode(),
    "tabs": CLEAN.replace(",", "\t").encode(),
    "aligned": CLEAN.replace(",", "   ").encode(),
    "unicode minus": CLEAN.replace("-", MINUS).encode(),
    "case and spaces": CLEAN.upper().replace(",", " , ").replace("GAIN_DB", "Gain (dB)").encode(),
    "a note of two lines": CLEAN.replace("deg", "deg,note").replace("-10.7", '-10.7,"moved,\nthen 2"').encode(),
    "blank rows": CLEAN.replace("\n", "\n\n,,,\n").encode(),
    "other columns and order": b"note,et,trial,phase_deg,gain_db,\nx,2,1,30,-76.5,\ny,1,1,-10.7,-74.114,\n",
}


@pytest.fixture
def saved(tmp_path):
    def save(content):
        (tmp_path / "file").write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / "file"

    return save


@pytest.mark.parametrize("form", SAVED_AS)
def test_a_table_is_read_as_people_save_it(saved, form):
    assert read_channels(saved(SAVED_AS[form])) == [{1: (-74.114, -10.7), 2: (-76.5, 30)}]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace(".", ","), "line 2: 6 values under 4 column names; decimal commas"),
        (CLEAN.replace("1,2,", "1.000,2,"), "line 3: trial '1.000' is ambiguous"),
        (CLEAN.replace("30", "nan"), "line 3: phase_deg is 'nan', not a number"),
        (CLEAN + "#DIV/0!,1,-70,0", "line 4: trial is '#DIV/0!'"),
        (CLEAN.replace(",30", ","), "line 3: phase_deg is empty"),
        (CLEAN.replace("1,2,", "1,1,"), "line 3: ET 1 appears twice"),
        (CLEAN + "2,1,-70,0\n", "trial 2 has no row for ET 2"),
        (CLEAN.replace("gain_db", "gain"), "line 1 lacks gain_db"),
        (CLEAN.split("\n")[0], "no rows"),
        (CLEAN.replace("deg", "deg,note").replace("-10.7", '-10.7,"'), "line 2: a quote is still open on line 3"),
        (b"PK\x03\x04", "workbook"),
    ],
)
def test_a_bad_table_names_line_and_cause(saved, content, message):
    with pytest.raises(InputError, match=message):
        read_channels(saved(content))


def test_a_file_above_the_limit_is_refused(saved):
    with pytest.raises(InputError, match="limit of 1 MiB"):
        read_toml(saved(b"#" * 2**21))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_toml_is_read_as_people_type_it(saved, encoding):
    text = f'[Mock]\r\nNoise_dB = 0,2  # "a"\r\nfloor\xa0= {MINUS}71\r\n'
    text += f'name = "a {MINUS} 1,5"\r\nx = \u201cb\u201d\r\ny = True'
    expected = {"noise_db": 0.2, "floor": -71, "name": f"a {MINUS} 1,5", "x": "b", "y": True}
    assert read_toml(saved(text.encode(encoding))) == {"mock": expected}


def test_toml_in_a_windows_code_page_is_decoded(saved):
    for name, page in (
        ("Größe", "cp1252"),
        ("mañana à côté", "cp1252"),
        ("Проверка антенны", "cp1251"),
        ("天线功率测试", "gb18030"),
        ("評価表のデータ", "cp932"),
        ("전력 측정", "cp949"),
        ("アンテナ表示試験", "cp932"),
    ):
        assert read_toml(saved(f'name = "{name}"'.encode(page))) == {"name": name}


@pytest.mark.parametrize(
    "name",
    [
        *("21 °C", "5 µW ± 2", "é", "à", "Ø 5", "½ \u2013 ¾", "€", "¿Qué año?", "«\xa0été\xa0» à Noël", "3 m³/h"),
        *("ação", "hääyö", "þýðing", "Œuvre…", "Åsa på ön", "nº 1ª", "————", "„Maß“", "ÄÖ", "£5 ¥6", "Šž"),
    ],
)
def test_windows_1252_is_not_mistaken_for_another_code_page(saved, name):
    assert read_toml(saved(f'name = "{name}"'.encode("cp1252"))) == {"name": name}


def test_a_stray_byte_does_not_spoil_utf_8(saved, caplog):
    assert read_toml(saved('name = "Größe à côté"\n# 21 '.encode() + b"\xb0C")) == {"name": "Größe à côté"}
    assert "line 2: stray bytes" in caplog.text


# At these sizes, quadratic work would take many minutes.
SLOW_CONFIGS = {
    "dotted key": ("a." * 400_000 + "a = 1", "line 1: a key has more than 16 parts"),
    "quoted dotted table": ("\n[" + '"a" . ' * 150_000 + "a]", "line 2: a key has more than 16 parts"),
    "escaped quotes": ('a = "' + '\\"' * 200_000, "not valid TOML"),
    "curly quotes": ("a = " + "\u201e" * 300_000, "not valid TOML"),
    "long key": ("ab" * 400_000 + " = 1", "unknown key"),
    "long number": ("[mock]\nets = 0x" + "f" * 100_000, "too large"),
    "long path": (f"[mock]\nchannel_file = '{'a/' * 400_000}'", "cannot be the name of a file"),
    "many lists": ("[[experiment]]\n" + "".join(f"k{n} = [1, 2]\n" for n in range(15_000)), "limit of 10,000"),
}
SLOW_TABLES = {
    "digits and a letter": (CLEAN.replace("30", "1" * 130_000 + "x"), "line 3: phase_deg is 130,001 characters long"),
    "combining marks": (CLEAN.replace("30", "\u0301" * 65_000 + "\u0316" * 65_000), "characters long"),
    "digits in a note": (CLEAN + '1,3,-70,"\n' + "1" * 130_000 + "x", "line 4"),
    "wide lines": (("," * 30_000 + "\n") * 100, "line 1 is longer than 20,000"),
}


@pytest.mark.slow
def test_carriage_returns_are_read_promptly(saved):
    assert read_toml(saved("\r" * 1_000_000)) == {}
    assert read_text(saved("a\r\r\nb\r\rc\r\n"), 99) == "a\nb\n\nc\n"


@pytest.mark.parametrize("form", [*SLOW_CONFIGS, *SLOW_TABLES])
@pytest.mark.slow
def test_a_huge_item_is_refused_promptly_and_briefly(saved, form):
    content, message = (SLOW_CONFIGS | SLOW_TABLES)[form]
    with pytest.raises(InputError, match=message) as refusal:
        (load_config if form in SLOW_CONFIGS else read_channels)(saved(content))
    assert len(str(refusal.value)) < 1000


def test_dots_in_text_and_numbers_are_no_key(saved):
    dots = "a." * 40
    text = f'a = "{dots}"  # {dots}\nb = """\\"""\n{dots}"""\nc = {[1.5] * 40}'
    assert read_toml(saved(text)) == {"a": dots, "b": f'"""\n{dots}', "c": [1.5] * 40}


@pytest.mark.parametrize("text", ["[[experiment]]\nstep_deg = 20,30", "[bus]\nrejoin_s = 1,000"])
def test_an_ambiguous_comma_is_not_guessed(saved, text):
    with pytest.raises(InputError, match=r"line 2: .* is ambiguous"):
        read_toml(saved(text))


PIECES = st.sampled_from([*'\n\r\0,;\t "#=[]-.e', "1", "25", "1e999", "ets", "[mock]", "[[et]]", "id", "\ufeff"])
HEADERS = st.sampled_from(["", CLEAN, "rf_dbm,dc_dbm\n", "volts;rf_dbm\n", "freq,volts,rf_dbm\n"])


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=400)
@given(HEADERS, st.binary(max_size=200) | st.lists(PIECES).map(lambda pieces: "".join(pieces).encode()))
@pytest.mark.slow
def test_arbitrary_bytes_are_read_or_refused_by_name(saved, header, body):
    path = saved(header.encode() + body)
    for reader in (read_channels, read_rectenna, Calibration.from_file, load_config):
        try:
            assert reader(path)
        except InputError as error:
            assert str(path) in str(error)
