import csv
import datetime
import zipfile

import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from simopt.errors import SimoptError
from simopt.files import tables
from simopt.files.tables import parse_table, read_table, write_table

FORMS = {
    "plain": "a,b\n1.5,2000\n-0.25,4\n",
    "padded": " A , B \n 1.5 , 2000\n-0.25, 4",
    "quoted": '"a","b"\n"1.5","2,000.0"\n"-0.25","4"',
    "semicolons": "a;b\n1,5;2.000,0\n-0,25;4",
    "declared separator": "sep=;\na;b\n1,5;2000\n-0,25;4",
    "quoted decimal commas": 'a,b\n"1,5",2000\n"-0,25",4',
    "tabs": "a\tb\n1,5\t2 000\n−0,25\t4",
    "aligned": "    a      b\n-----  -----\n  1.5   2000\n-0.25      4",
    "bars": "| a | b |\n|---|---|\n| 1.5 | 2000 |\n| -0.25 | 4 |",
    "title": "Scan of a and b,\nDate,2024\n,\na,b\n1.5,2000\n,\n\n-0.25,4\n,\n",
    "commented header": "# made on Monday\n# a b\n1.5 2000\n# pause\n-0.25 4",
    "fortran": "a b\n0.15D+01 0.2d4\n-.25E+00 0.4+001",
    "trailing commas": "a,b,\n1.5,2000,,\n-0.25,4",
    "thousands shown by another cell": 'a,b,c\n1.5,"2,000","1,234.5"\n-0.25,4,1',
    "full-width digits": "a,b\n１．５,２０００\n－０．２５,4",
    "repeated header": "a,b\n1.5,2000\na,b\n-0.25,4",
}


@pytest.mark.parametrize("expected", [(), ("b", "a")])
@pytest.mark.parametrize("form", FORMS)
def test_forms_of_one_table(form, expected):
    table = parse_table(FORMS[form], "t", expected)
    assert [name.lower() for name in table.names if name != "c"] == ["a", "b"]
    assert table.numbers(["b", "A "]).tolist() == [[2000, 1.5], [4, -0.25]]


def test_other_columns_may_hold_anything():
    table = parse_table(',note,a\n0,"two\nlines, and ""more""",1\n1,5" pipe,2\n', "t", ["a"])
    assert table.names == ("note", "a") and "NOTE" in table and "b" not in table
    assert table.numbers(["a"]).tolist() == [[1], [2]]


def test_case_tells_apart_only_what_differs_in_nothing_else():
    assert parse_table("r,R\n1,2", "t").numbers(["R", "r"]).tolist() == [[2, 1]]


def test_values_that_are_not_finite():
    table = parse_table("a,b\nnan,-Infinity\n******,1.#INF\n#N/A,\n-nan(ind),NA", "t")
    expected = [[np.nan, -np.inf], [np.nan, np.inf], [np.nan, np.nan], [np.nan, np.nan]]
    np.testing.assert_array_equal(table.numbers(["a", "b"], empty_is_nan=True), expected)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("a;b\n1,234;1", 1.234),
        ("a;b\n1.234;0.5", 1.234),
        ("a\tb\n1,234\t0,5", 1.234),
        ("a,b\n1.234,1", 1.234),
    ],
)
def test_a_mark_is_decimal_where_the_table_shows_it(text, value):
    assert parse_table(text, "t").numbers(["a"]).tolist() == [[value]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('a,b\n1,1\n"1,234",2', "line 3, column 'a': 1,234 is ambiguous.*1234 or 1,2340"),
        ("a;b\n1.234;0,5", "1.234 is ambiguous"),
        ("a;b\n1.234;7", "1.234 is ambiguous"),
        ("a;b\n1,234;0.5", "1,234 is ambiguous"),
        ("a,b\n1,5,2,5", "line 2: expected 2 cells.*semicolons"),
        ("a b\n1 2\n3", "line 3: expected 2 cells"),
        ("a,b\n\n5 mm,2", "line 3, column 'a': '5 mm' is not a number"),
        ("a,b\n(0.5),2", "If it is negative, write -0.5"),
        ("a;b;c\n1,234;1,234.5;0,5", "1,234 is ambiguous"),
        ("a,b\n1_0,2", "'1_0' is not a number"),
        ("a,b\n,2", "line 2, column 'a': the cell is empty"),
        ('b,a\n1,2\n"3,4', "line 3: a quotation mark is never closed"),
        ("a,a\n1,2", "appears twice"),
        ("c,d\n1,2", r"expected a column 'a', got \['c', 'd'\]"),
        ("1,2\n3,4", "no header"),
        ("", "no header"),
    ],
)
def test_refusals(text, message):
    with pytest.raises(SimoptError, match=message):
        parse_table(text, "t", ["a"]).numbers(["a"])


def test_log_lines_round_a_printed_table():
    log = "".join(f"step {i}: a is converging\n" for i in range(300))
    log += "Computing a\nseed 42\nstep time\n1 0.1\n"
    text = f"{log}\na b\n1 2\nwarning: slow\n3 4\nelapsed 12\nDone in 3 s\n"
    table = parse_table(text, "t", ["a"], printed=True)
    assert table.numbers(["a", "b"]).tolist() == [[1, 2], [3, 4]]
    assert "warning: slow" in table.skipped


def test_lines_are_counted_across_blocks():
    text = "a,b\n" + "1,2\n" * 120_000 + "3,x\n"
    table = parse_table(text, "t")
    assert table.numbers(["a"]).sum() == 120_003
    with pytest.raises(SimoptError, match="line 120002"):
        table.numbers(["b"])


@settings(derandomize=True, deadline=None, max_examples=60)
@given(st.lists(st.tuples(st.floats(), st.text(max_size=6), st.floats()), min_size=1, max_size=4))
def test_written_numbers_read_back_exactly_beside_any_text(tmp_path_factory, rows):
    path = tmp_path_factory.getbasetemp() / "t.csv"
    write_table(path, ["a", "note", "b"], [(a, note, np.float64(b)) for a, note, b in rows])
    np.testing.assert_array_equal(read_table(path, ["a"]).numbers(["a", "b"]), [(a, b) for a, _, b in rows])


def test_formulas_stay_text_and_names_read_back(tmp_path):
    names = ["#n", "=1+1", "-x", "'@y", "größe, mm"]
    write_table(tmp_path / "t.csv", names, [[-1.5, "+A1", "@B", "a;=1", 2]])
    with (tmp_path / "t.csv").open(encoding="utf-8") as file:
        header, row = csv.reader(file)
    assert header == ["'#n", "'=1+1", "'-x", "''@y", "größe, mm"]
    assert row == ["-1.5", "'+A1", "'@B", "a;'=1", "2"]
    assert read_table(tmp_path / "t.csv").names == tuple(names)


def test_an_interrupted_write_leaves_the_old_file(tmp_path):
    write_table(tmp_path / "t.csv", ["a"], [[1]])
    with pytest.raises(ZeroDivisionError):
        write_table(tmp_path / "t.csv", ["a"], ([1 / n] for n in (1, 0)))
    assert [file.read_text() for file in tmp_path.iterdir()] == ["a\n1\n"]
    with pytest.raises(SimoptError, match="Cannot write"):
        write_table(tmp_path / "absent" / "t.csv", ["a"], [])


@pytest.fixture
def table_of(tmp_path):
    def table_of(text, *expected):
        (tmp_path / "t.csv").write_text(text, encoding="utf-8")
        return read_table(tmp_path / "t.csv", expected)

    return table_of


LOADS = "span,load\neast,12\nmid,30\nwest,18\n"


@pytest.mark.parametrize(
    "ending",
    [
        "TOTAL,60",
        "Grand total:,60",
        "Mean,20",
        "\nAverage (all spans),20.0",
        "Summe,60",
        "Sum,60\nMin,12\nMax,30\nStd. dev.,9.2",
        "Bridge total,60",
        ",60",
    ],
)
def test_a_summary_under_a_table_is_left_out_with_a_warning(table_of, ending):
    with pytest.warns(UserWarning, match=r"t\.csv: left out lines? [56]"):
        assert table_of(LOADS + ending, "load").numbers(["load"])[:, 0].tolist() == [12, 30, 18]


def test_subtotals_and_a_label_among_numbers(table_of):
    with pytest.warns(UserWarning, match=r"lines 4 \('Subtotal A'\), 7 .*, 8 \('Total'\)"):
        table = table_of("id,load\n1,2\n2,5\nSubtotal A,7\n3,1\n4,8\nSubtotal B,9\nTotal,16")
    assert table.numbers(["id", "load"]).tolist() == [[1, 2], [2, 5], [3, 1], [4, 8]] and table.lines == [2, 3, 5, 6]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "text",
    [
        "case,load\nlow,1\naverage,2\nhigh,3",
        "case,load\nmin,1\nmax,3\nmean,2",
        "pooling,load\nmean,1\nlast,3\nlast,5\nmean,2",
        "pooling,load\nsum,1\nlast,3\nlast,5\nsum,2",
        "station,load\nShell,1\nTotal,3\nEsso,5",
        "site,load\nLeeds,1\nYork,3\nSummerhill,5\nMeanwood,2",
        "name,load\nAda,1\nBen,3\nMax,5",
        "load\n1\n2\n3\n6",
    ],
)
def test_rows_that_only_sound_like_summaries_stay(table_of, text):
    assert len(table_of(text)) == text.count("\n")


@pytest.mark.parametrize("cell", ["nan", "#DIV/0!", "-inf"])
def test_a_value_that_is_not_finite_is_refused_with_its_line(table_of, cell):
    with pytest.raises(SimoptError, match=f"line 6, column 'load': '{cell}' is not a finite"):
        table_of(f"{LOADS}\nnorth,{cell}").numbers(["load"], finite=True)


def test_prefixes_and_text_in_a_table(table_of):
    table = table_of("r,metal\n4k7,lead\n2.2n,'=tin\n")
    assert table.numbers(["r"])[:, 0].tolist() == [4700, 2.2e-9] and table.texts("Metal") == ["lead", "=tin"]
    with pytest.raises(SimoptError, match=r"line 2.*5m is ambiguous.*Write 5e-3 or 5"):
        table_of("r\n5m").numbers(["r"])


@pytest.fixture
def workbook(tmp_path):
    def workbook(**sheets):
        book = openpyxl.Workbook()
        book.remove(book.active)
        for name, rows in sheets.items():
            sheet = book.create_sheet(name)
            for row in rows:
                sheet.append(row)
        book.save(tmp_path / "t.xlsx")
        return tmp_path / "t.xlsx"

    return workbook


def test_a_workbook_with_notes_a_title_dates_and_a_total(workbook):
    rows = [["Loads, 2031"], [], [None, "day", "load"], [None, datetime.date(2031, 1, 2), 1.234]]
    rows += [[None, "two\nlines", 1e-30], [None, "x", "0,5"], [None, "Total", "=SUM(C4:C6)"]]
    with pytest.warns(UserWarning, match="sheet 'Data': left out line 7"):
        table = read_table(workbook(Notes=[["The load is in kN."]], Data=rows), ["load"])
    assert table.numbers(["load"])[:, 0].tolist() == [1.234, 1e-30, 0.5]


def test_choosing_a_sheet(workbook):
    path = workbook(May=[["peak load"], [1]], June=[["peak load"], [2]])
    assert read_table(path, sheet="june").numbers(["peak load"]).tolist() == [[2]]
    with pytest.warns(UserWarning, match="read the sheet 'May', though 'June'"):
        assert read_table(path).names == ("peak load",)
    with pytest.raises(SimoptError, match="Choose from: May, June"):
        read_table(path, sheet="July")


def test_workbooks_that_cannot_be_read(workbook, monkeypatch):
    with pytest.raises(SimoptError, match=r"line 3, column 'a'.*never calculated"):
        read_table(workbook(S=[["a"], [1], ["=A2*2"]])).numbers(["a"])
    with pytest.raises(SimoptError, match="is empty"):
        read_table(path := workbook(S=[]))
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("xl/workbook.xml", "<" * 2000)
    with pytest.raises(SimoptError, match="damaged workbook"):
        read_table(path)
    monkeypatch.setattr(tables, "MAX_BYTES", 1000)
    with pytest.raises(SimoptError, match="unpacks to more than"):
        read_table(path)


def test_a_table_pasted_from_a_chat_a_terminal_or_a_fixed_width_export(table_of):
    table = table_of("```csv\nnote,gro\u0308\u00dfe\npad\0\0,\x1b[32m1.5\x1b[0m\n```\n", "größe")
    assert table.numbers(["größe"]).tolist() == [[1.5]] and table.lines == [3]


def test_a_row_of_units_is_left_out_but_a_mistyped_row_is_not(table_of):
    with pytest.warns(UserWarning, match="line 2, which has no number"):
        assert table_of("site,t,rate\n,[s],1/s\nA,1,2", "t", "rate").numbers(["t", "rate"]).tolist() == [[1, 2]]
    assert [len(table_of(f"site,t\nA,{cell}\nB,1", "t")) for cell in ("5 mm", "4k7", "", "n/a")] == [2] * 4
