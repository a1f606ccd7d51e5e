import csv
import io

from hypothesis import given
from hypothesis import strategies as st

from testbed.files.csv_lines import csv_lines
from testbed.files.text import spreadsheet_safe

TEXT = st.text(',"\r\n =-null1é')
NUMBER = st.none() | st.integers(-(2**63), 2**63) | st.floats(allow_nan=False)
ROWS = st.lists(st.tuples(NUMBER, TEXT, NUMBER | TEXT | st.booleans(), st.floats(allow_nan=False)), max_size=6)


@given(ROWS)
def test_every_cell_reads_back_as_it_was(rows):
    read = list(csv.reader(io.StringIO("".join(csv_lines(rows)), newline="")))
    for row, cells in zip(rows, read, strict=True):
        for value, cell in zip(row, cells, strict=True):
            if isinstance(value, float):
                assert float(cell) == value
            elif isinstance(value, str):
                assert cell == spreadsheet_safe(value)
            else:
                assert cell == ("" if value is None else str(value))


def test_no_row_is_lost_between_batches():
    assert "".join(csv_lines((n, None) for n in range(1234))) == "".join(f"{n},\n" for n in range(1234))
