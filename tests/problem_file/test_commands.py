"""Programs as they are: each test writes a problem file and a small shell script."""

import json
import pickle
from pathlib import Path

import numpy as np
import pytest

from simopt.errors import OutputError, SimoptError
from simopt.problem import Parameter
from simopt.problem_file import read_problem
from simopt.problem_file.commands import split_command
from simopt.problem_file.functions import Function
from simopt.simulation.bench import Bench
from simopt.simulation.records import Request


@pytest.fixture
def write(tmp_path):
    def write(script="echo y = $1", simulator="", command="[sh, sim.sh, '{a}', '{seed}']", files=None, **sections):
        for name, text in {"sim.sh": script, **(files or {})}.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text)
        sections = {"parameters": "{a: {start: 2, bounds: [0, 4]}}", "objective": "{minimize: y}"} | sections
        sections["simulator"] = f"{{command: {command}, {simulator}}}"
        (tmp_path / "p.yaml").write_text("".join(f"{key}: {value}\n" for key, value in sections.items()))
        return tmp_path / "p.yaml"

    return write


def at_start(path):
    problem = read_problem(path)
    bench = Bench(problem)
    evaluation = bench.evaluate([Request(np.zeros(problem.space.dimension), np.empty((1, 0)), 0)])[0]
    assert bench.first_error is None
    return evaluation


def test_outputs_from_several_files_and_both_streams(write):
    script = """mkdir $3; printf 't,v\n0,9\n1,1\n2,3\n' > $3/trace_0421.csv; echo "Mass ... $1 kg" > run_$2.rpt
    echo 7 > count; echo 'took 5 steps' >&2; echo 'Total cost: 11'"""
    outputs = r"""outputs: {y: {file: 'out/trace_*.csv', column: v, take: mean, skip: 1}, n: {file: count},
      mass: {file: 'run_{seed}.rpt', pattern: 'Mass \.+ (\S+)'}, steps: {file: stderr, pattern: 'took (\d+)'},
      cost: {name: Total cost}}"""
    assert at_start(write(script, outputs, "[sh, sim.sh, '{a}', '{seed}', out/]", {"out/old": ""})).y.tolist() == [
        [2, 7, 2, 5, 11]
    ]


@pytest.mark.parametrize(
    "outputs", ["{y: {error: y_sd}}", "{y: {relative_error: share}}", "[{y: {error: e}}, {e: {pattern: 'sd = (.*)'}}]"]
)
def test_a_mean_and_its_error_are_an_estimate(write, outputs):
    evaluation = at_start(write("echo y = $1; echo y_sd = 0.25; echo share: 0.125", f"outputs: {outputs}"))
    assert (evaluation.value, evaluation.loss_errors.tolist()) == (2, [0.25])


def test_a_whole_column_is_matched_to_observations(write):
    path = write(
        "printf 'day ill\n1 1\n2 %s\n3 5\n' $1",
        "outputs: {cases: {column: ill, take: all}}",
        files={"seen.csv": "day,ill\n1,1\n2,5\n3,1\n"},
        objective="{match: cases, observed: seen.csv, column: ill}",
    )
    assert at_start(path).value == 3**2 + 4**2


def test_each_run_has_its_own_copies_with_templates_among_them(write, tmp_path):
    files = {"case/mesh": "30", "case/deep/deck": "{a}", "x1.dat": "400", "x2.dat": "5000"}
    script = "echo y = $(($(cat $1) + $(cat case/deep/deck) + $(cat x1.dat) + $(cat x2.dat))); echo 0 > $1"
    path = write(script, "copy: [case, '*.dat'], templates: case/deep/deck", "[sh, sim.sh, case/mesh]", files)
    assert at_start(path).value == at_start(path).value == 5432 and (tmp_path / "case/mesh").read_text() == "30"


def test_an_old_result_among_the_copies_is_not_read(write):
    simulator = "copy: case, outputs: {y: {file: case/result}}"
    assert at_start(write("echo y = 1 >> case/result", simulator, files={"case/result": "y = 99\n"})).value == 1
    with pytest.raises(OutputError, match=r"(?s)write case/result.*holds other.*gave up"):
        at_start(write("touch other; echo gave up", simulator))


def test_an_old_result_beside_the_problem_is_not_overwritten(write, tmp_path):
    path = write("echo $2 > $1", "outputs: {y: {file: res}}", "[sh, sim.sh, res, '{a}']", {"res": "99"})
    assert at_start(path).value == 2 and (tmp_path / "res").read_text() == "99"


def test_variables_and_standard_input(write, monkeypatch):
    monkeypatch.setenv("OLD", "{a}")
    script = 'test "$V $W" = "1.10 {a}:2" && test -d "${MYPATH%%:*}" && read n && echo y = $n'
    simulator = "environment: {V: 1.10, W: '${OLD}:{a}', MYPATH: 'lib/:x'}, templates: deck, stdin: deck"
    assert at_start(write(script, simulator, "[sh, sim.sh]", {"deck": "{a}5\n", "lib/x": ""})).value == 25


def test_a_script_may_itself_be_a_template(write):
    assert at_start(write("#!/bin/sh\necho y = {a}", "templates: sim.sh", "./sim.sh")).value == 2


def test_categories_and_whole_numbers(write):
    parameters = (
        "{n: {start: 3, bounds: [0.5, 9]}, m: {start: 1, bounds: [0, 2]}, c: {values: [tin, lead], start: lead}}"
    )
    path = write("test $1 = lead && echo y = $2", command="'sh sim.sh {c} {n:d} {m:d} {m}'", parameters=parameters)
    assert [p.integer for p in read_problem(path).space.parameters[:2]] == [True, False] and at_start(path).value == 3


def test_numbers_with_prefixes(write):
    path = write(
        parameters="{a: {start: 4.7n, bounds: [100p, 2u]}, r: 4k7, f: 1.5Meg}",
        inputs="{e: {choice: [10k]}}",
        command="'sh sim.sh {a} {e}'",
        budget="{samples: 2k}",
    )
    problem = read_problem(path)
    assert problem.space.parameters[0] == Parameter("a", 4.7e-9, 1e-10, 2e-6) and problem.budget.samples == 2000
    assert problem.space.start[1:].tolist() == [4700, 1.5e6] and problem.inputs.draw(1, np.random.default_rng()) == 1e4


@pytest.mark.parametrize("empty", ["", "''", "null"])
def test_an_empty_key_keeps_its_default_with_a_warning(write, empty):
    with pytest.warns(UserWarning, match=r"parameters\.a\.scale: the key is empty"):
        problem = read_problem(write(parameters=f"{{a: {{bounds: [1, 9], scale: {empty} }}}}"))
    assert problem.space.start == 5 and "scale" in problem.warnings[0]


def test_backslashes_belong_to_paths_on_windows():
    line = r'C:\sim\run.exe "\\host\my share\deck" --out=a\b #1'
    assert split_command(line, windows=True) == [r"C:\sim\run.exe", r"\\host\my share\deck", r"--out=a\b", "#1"]
    assert split_command(r"run my\ deck #1", windows=False) == ["run", "my deck", "#1"]


def test_what_changes_the_results_is_part_of_the_identity(write):
    def identity(simulator):
        return json.dumps(read_problem(write(simulator=simulator)).identity["simulator"])

    assert identity("") == identity("max_seed: 99, keep: all") and "environment" not in identity("")
    changed = ["", "environment: {A: 1}", "copy: sim.sh", "outputs: {y: {take: max}}", "outputs: {y: {take: min}}"]
    assert len(set(map(identity, changed))) == len(changed)


@pytest.mark.parametrize(
    ("simulator", "message"),
    [
        ("outputs: {y: {pattern: 'a ('}}", r"outputs\.y\.pattern: missing \)"),
        ("outputs: {y: {pattern: '(a) (b)'}}", "2 groups"),
        (r'outputs: {y: {pattern: "\by"}}', "single quotes"),
        ("outputs: {y: {pattern: a, column: b}}", "only one of"),
        ("outputs: {y: {column: a, take: avg}}", "Unknown take 'avg'"),
        ("outputs: {y: {column: a, skip: 2.5}}", "share below 1, or a whole number"),
        ("outputs: {y: {column: 0}}", "at least 1"),
        ("outputs: {y: {file: ../r}}", "not a file in the run's scratch folder"),
        ("outputs: {y: {error: y}}", "must be another output"),
        ("outputs: {y: PotEng}", "with keys from: file, after, name, pattern, column"),
        ("copy: absent", "no file or folder"),
        ("copy: .", "holds the problem file"),
        ("stdin: absent", "no file .*absent, and no template"),
        ("environment: {A: [1]}", "expected NAME: text"),
        ("keep: fialed", "Did you mean 'failed'"),
        ("max_seed: 0", "at least 1"),
        ("timeout: 5m", "5m is ambiguous"),
    ],
)
def test_mistakes_are_named_before_any_run(write, simulator, message):
    with pytest.raises(SimoptError, match=message):
        read_problem(write(simulator=simulator))


LATE_SOLVER = (
    """printf 'Threads\n1\n'; awk -v a=$1 'BEGIN { if (a > 2.2) print "stalled"; else print "y =", 5 + (a - 2)^2 }'"""
)


def test_a_stray_number_does_not_lure_the_search_even_after_a_resume(write, cli):
    path = write(LATE_SOLVER, parameters="{a: {start: 1, bounds: [0, 4]}}")
    for samples in (12, 40):
        result = cli("optimize", "--config", path, "--run_dir", "run", "--budget.samples", samples, "--json")
        assert result["value"] >= 5
    assert result["failures"] and result["params"]["a"] == pytest.approx(2, abs=0.1)


def test_lone_numbers_are_disowned_once_the_name_appears(write, cli):
    path = write(LATE_SOLVER, parameters="{a: {start: 2.25, bounds: [0, 2.3]}}", budget="{samples: 40}")
    assert "cannot be trusted" in cli("optimize", "--config", path, status=2)


@pytest.mark.parametrize("keep", ["none", "failed", "best", "all"])
def test_keeping_folders(write, cli, tmp_path, keep):
    script = """echo $1 > design; awk -v a=$1 'BEGIN { print "y =", (a - 2.4)^2; exit (a < 1.95) }'"""
    result = cli(
        "optimize", "--config", write(script, f"keep: {keep}", budget="{samples: 24}"), "--run_dir", "r", "--json"
    )
    failed, worked = (
        [float(file.read_text()) for file in tmp_path.glob(f"r/kept/{folders}/design")]
        for folders in ("failed/*/*", "design-*/*")
    )
    assert result["failures"] and len(failed) == (result["failures"] if keep in ("failed", "all") else 0)
    if keep == "best":
        assert set(worked) == {result["params"]["a"]}
    else:
        assert len(worked) == (result["samples"] - result["failures"] if keep == "all" else 0)


def test_an_error_points_to_the_kept_folder(write, cli):
    error = cli("optimize", "--config", write("echo z = 1; echo hm >&2", "keep: failed"), status=2)
    folder = Path(error.rpartition("kept: ")[2].strip())
    assert [(folder / f"simopt-{name}.txt").read_text() for name in ("stdout", "stderr")] == ["z = 1\n", "hm\n"]
    assert "a = 2" in (folder / "simopt-run.txt").read_text()


def test_an_edited_module_is_read_again_by_the_next_problem_only(tmp_path):
    (tmp_path / "m.py").write_text("def f(): return 1")
    before = pickle.dumps(Function("m:f", tmp_path))
    (tmp_path / "m.py").write_text("def f(): return 2")
    assert (pickle.loads(pickle.dumps(Function("m:f", tmp_path)))(), pickle.loads(before)()) == (2, 1)
