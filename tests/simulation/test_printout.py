import numpy as np
import pytest

from simopt.errors import OutputError
from simopt.simulation.printout import read_printout


@pytest.mark.parametrize("batch", [False, True])
@pytest.mark.parametrize(
    "text",
    [
        "0.25\n",
        "Solver 2.1\nthreads: 4\n*****\n  0.25D+00\nDone\n",
        "loss = 0.25",
        "LOSS: 0.25 W\nelapsed: 3 s",
        "loss = 9\nloss = 0.25\n",
        "steps=10 loss=0.25",
        "steps = 10, loss = 0.25, time = 3",
        "Computing loss\nseed 42\nloss = 0.25",
        'starting\n{\n  "loss": 0.25,\n  "note": "ok"\n}\nbye',
    ],
)
def test_one_number_per_run(text, batch):
    output = read_printout(text, "It", ["loss"], 1, batch)
    assert output == {"loss": 0.25} and np.ndim(output["loss"]) == 0


def test_a_table_gives_columns_only_for_a_batch():
    text = "id kind loss\n1 muon 0.25\n"
    assert read_printout(text, "It", ["loss"], 1, True)["loss"].shape == (1,)
    assert read_printout(text, "It", ["loss"], 1, False) == {"loss": 0.25}


def test_a_summary_does_not_hide_the_table():
    assert read_printout("loss\n0.25\nloss = 7\n", "It", ["loss"], 1, True)["loss"].tolist() == [0.25]


@pytest.mark.parametrize(
    ("text", "output"),
    [("a b\n1 2", {"a": 1, "b": 2}), ("a = 1\nb = 2", {"a": 1, "b": 2}), ("threads = 4\n0.5", 0.5)],
)
def test_without_names_all_outputs_are_read(text, output):
    assert read_printout(text, "It", [], 1, False) == output


@pytest.mark.parametrize(
    ("text", "samples", "message"),
    [
        ("", 1, r"expected \['loss'\], got no table and no number.*It is empty"),
        ("dose,mass\n1,2", 1, r"expected \['loss'\], got a table of \['dose', 'mass'\]"),
        ("dose\n1", 1, r"got a table of \['dose'\]"),
        ("dose = 1", 1, r"values of \['dose'\]"),
        ("1\n2\n", 1, "2 line.* bare number"),
        ("0.5", 3, "1 line.* bare number"),
        ("loss\n", 1, "expected 1 row.*got 0"),
        ("loss\n1\noops\n3", 3, "expected 3 row.*got 2.*line 3, 'oops'"),
        ("loss = 1,234", 1, "ambiguous"),
        ("id;loss\n1;0,5\n2;20.000", 2, "ambiguous"),
    ],
)
def test_refusals(text, samples, message):
    with pytest.raises(OutputError, match=message):
        read_printout(text, "It", ["loss"], samples, True)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Warnings\n  None\nPeak: 3", r"missing loss.*values of \['Peak'\]"),
        ("*******\nReport\n", "missing loss.*no table and no number"),
        ("Limit\n inf\nbye", "missing loss"),
        ("Cores\n8\nloss = diverged", "missing loss.*The name is on line 3"),
        ("Cores\n8\nloss (W) .... 1.5 2.5", "missing loss.*The name is on line 3"),
        ("Cores\n8\nlosss = 1.5", "Did you mean 'losss'"),
        ("Warning: loss undefined\n1 2 3", "missing loss"),
        ("the loss could not be computed", "missing loss"),
    ],
)
def test_a_stray_number_or_word_is_not_the_output(text, message):
    with pytest.raises(OutputError, match=message):
        read_printout(text, "It", ["loss"], 1, False)


@pytest.mark.parametrize("text", ["Cores\n8\nloss 0.25\n", "8\n  Loss ...... 0.25", '{"log": 1}\nloss = 0.25'])
def test_the_name_wins_over_a_lone_number(text):
    output = read_printout(text, "It", ["loss"], 1, False)
    assert output == {"loss": 0.25} and output.named


@pytest.mark.parametrize(
    ("text", "named"),
    [
        ("Skipped\nNone\n0.5", False),
        ("loess = 3\n0.5", False),
        ("loss = nan", None),
        ("None", None),
        ("starting\n-nan\n", None),
    ],
)
def test_only_a_finite_lone_number_shows_that_the_name_is_not_printed(text, named):
    output = read_printout(text, "It", ["loss"], 1, False)
    assert output.named is named and np.isnan(output["loss"]) == (named is None)
