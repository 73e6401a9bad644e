import csv

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from simopt.errors import SimoptError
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
    "repeated header": "a,b\n1.5,2000\na,b\n-0.25,4",
}


@pytest.mark.parametrize("expected", [(), ("b", "a")])
@pytest.mark.parametrize("form", FORMS)
def test_forms_of_one_table(form, expected):
    table = parse_table(FORMS[form], "t", expected)
    assert [name.lower() for name in table.names] == ["a", "b"]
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
