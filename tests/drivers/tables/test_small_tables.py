import openpyxl
import pytest

from agewatch_drivers.errors import InputError
from agewatch_drivers.tables.table import read_table

STEPS = "Temperature C,days,note\n30.5,148,운전\n25,46\n"


def table_of(tmp_path, content, **options):
    path = tmp_path / "steps.csv"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return read_table(path, expected=["temperature_c", "days"], **options)


@pytest.mark.parametrize(
    "content",
    [
        STEPS,
        *(STEPS.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp949")),
        *(STEPS.replace(",", sign) for sign in ("\t", ";", "|", ", ")),
        STEPS.replace(",", ";").replace(".", ","),
        STEPS.replace("\n", "\r"),
        STEPS.replace("30.5", '"30,5"'),
        "sep=;\n" + STEPS.replace(",", ";"),
        "Days at each temperature, Kori 1\n\n" + STEPS + ",,\n",
        f"```csv\n{STEPS}```\n",
    ],
)
def test_a_table_is_the_same_however_it_was_saved(tmp_path, content):
    table = table_of(tmp_path, content)
    columns = [table.column(name) for name in ("temperature_c", "DAYS", "absent")]
    assert columns == [0, 1, None]
    assert [(table.number(row[0]), table.number(row[1]), row[2]) for row in table.rows] == [
        (30.5, 148, "운전"),
        (25, 46, ""),
    ]


def test_rows_keep_the_lines_that_an_editor_shows(tmp_path):
    table = table_of(tmp_path, 'Title\n\ndays,note\n1,"two\nlines"\n\n2,a 5" pipe\n3,"open\n4,end\n')
    assert (table.lines, [row[0] for row in table.rows]) == ([4, 7, 8, 9], ["1", "2", "3", "4"])


def test_a_workbook_gives_the_sheet_with_the_columns(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Read me first"])
    steps = book.create_sheet("Steps")
    steps["B3"], steps["C3"], steps["B4"], steps["C4"] = "temperature_c", "days", 30.125, 148
    book.save(tmp_path / "steps.xlsx")
    table = read_table(tmp_path / "steps.xlsx", expected=["days"])
    assert [table.number(table.rows[0][table.column(name)]) for name in ("temperature_c", "days")] == [30.125, 148]
    assert table.lines == [4]


def test_a_number_that_reads_two_ways_is_refused_with_its_line(tmp_path):
    table = table_of(tmp_path, "temperature_c;days\n30;1,234\n")
    with pytest.raises(InputError, match=r"line 2: 1,234 may be 1\.234 or 1234"):
        table.number(table.rows[0][1])


def test_decimal_commas_between_commas_are_refused(tmp_path):
    with pytest.raises(InputError, match="line 2 has more cells than the header"):
        table_of(tmp_path, "temperature_c,days\n30,5,148\n")
