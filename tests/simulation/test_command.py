import json
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from simopt.errors import OutputError, SimoptError
from simopt.problem import Inputs, Parameter, Problem, Space
from simopt.simulation import command as command_module
from simopt.simulation.bench import Bench
from simopt.simulation.command import Command
from simopt.simulation.execution import RunFailed, RunInterrupted
from simopt.simulation.records import Request


def shell(script, *arguments, **options):
    return Command(["sh", "-c", script, "sh", *map(str, arguments)], ["a", "n"], **{"outputs": ["y"]} | options)


def run(command, x=((),), seed=0):
    return command(np.array([0.1 + 0.2, 5.0]), np.array(x, dtype=float), np.random.default_rng(seed))


def bench(command, x):
    space = Space([Parameter("a", 2, 0, 4), Parameter("n", 5, 5, 5)])
    problem = Problem("p", space, command, Inputs.from_table(x, ["e"]), outputs=("y",), chunk=3)
    return Bench(problem).evaluate([Request(np.zeros(1), np.array(x, dtype=float), 0)])[0]


def test_arguments_arrive_as_written_with_every_digit(tmp_path):
    words = ["{a}", "--n={n}", "{a:8.3f}", "{{a}}", "two words; $HOME *", "{samples}"]
    run(shell('f=$1; shift; printf "%s\\n" "$@" > "$f"; echo 1', tmp_path / "seen", *words))
    seen = (tmp_path / "seen").read_text().splitlines()
    assert seen == ["0.30000000000000004", "--n=5", "   0.300", "{a}", "two words; $HOME *", "1"]


def test_the_seed_follows_the_generator_also_after_pickling():
    command = shell("echo {seed}")
    first, again, other = run(command), run(pickle.loads(pickle.dumps(command))), run(command, seed=1)
    assert first == again != other and 1 <= first["y"] < 2**31


def test_a_template_keeps_its_other_braces(tmp_path):
    template = '{"model": {"a": {a}, "deep": {"n": {n}}}, "none": {}, "home": "${HOME}"}'
    run(shell('cp in/deck.json "$1"; echo 1', tmp_path / "seen", templates={"in/deck.json": template}))
    expected = {"model": {"a": 0.1 + 0.2, "deep": {"n": 5}}, "none": {}, "home": "${HOME}"}
    assert json.loads((tmp_path / "seen").read_text()) == expected


def test_mistakes_in_placeholders_are_named():
    with pytest.raises(SimoptError, match=r"template deck, line 2.*'sead'. Did you mean 'seed'"):
        shell("true", templates={"deck": "a={a}\ns={sead}"})
    with pytest.raises(SimoptError, match="problem has none"):
        shell("cat {inputs}")
    with pytest.raises(SimoptError, match="'seed' belongs to"):
        Command(["true"], ["seed"])


@pytest.mark.parametrize(
    ("script", "options"),
    [
        ("awk 'NR == 1 { print \"y\" } NR > 1 { print {a} * $1 }' {inputs}", {}),
        ("echo y=99; awk 'NR == 1 { print \"Y\" } NR > 1 { print {a} * $1 }' {inputs} > {output}", {}),
        ("echo y=99; echo $(({a} * {e})) > fort.7", {"output_file": "fort.7"}),
        ("echo y; echo $(({a} * {e}))", {}),
        ("echo y = $(({a} * $(tail -n 1 {inputs} | cut -d. -f1)))", {}),
    ],
)
def test_batches_and_single_runs_give_each_input_its_output(script, options):
    evaluation = bench(shell(script, inputs=["e"], **options), [[1], [2], [3], [4], [5]])
    assert evaluation.y[:, 0].tolist() == [2, 4, 6, 8, 10]


def test_each_run_has_an_empty_folder_that_is_removed_and_no_input(tmp_path):
    command = shell('pwd >> "$1"; cat; ls | wc -l; touch litter', tmp_path / "seen")
    assert [run(command), run(command)] == [{"y": 0}] * 2
    folders = (tmp_path / "seen").read_text().splitlines()
    assert len(set(folders)) == 2 and not any(Path(folder).exists() for folder in folders)


@pytest.mark.parametrize(
    ("script", "error", "message"),
    [
        (
            "echo 1; seq 9999 >&2; echo bad mesh >&2; exit 3",
            RunFailed,
            r"(?s)sh exited with code 3.*bad mesh$",
        ),
        ("echo diverged; exit 1", RunFailed, r"standard output ends with:\ndiverged"),
        ("ulimit -c 0; kill -SEGV $$", RunFailed, "signal SIGSEGV"),
        ("echo STOP 1 >&2", OutputError, r"(?s)expected \['y'\], got no table.*STOP 1"),
        ("true {output}", OutputError, "expected it to write simopt-output.csv"),
        ("head -c 99 /dev/zero", OutputError, "binary"),
    ],
)
def test_failures_say_what_happened(script, error, message):
    with pytest.raises(error, match=message) as caught:
        run(shell(script))
    assert len(str(caught.value)) < 3000


def test_a_program_that_cannot_start(tmp_path):
    (tmp_path / "sim").write_text("#!/no/such/interpreter\n")
    (tmp_path / "sim").chmod(0o755)
    with pytest.raises(RunFailed, match=r"did not start.*#! line"):
        run(Command([str(tmp_path / "sim")], ["a", "n"]))


@pytest.mark.parametrize("target", ["", ">&2", ">> {output}"])
def test_endless_output_is_stopped(monkeypatch, target):
    monkeypatch.setattr(command_module, "MAX_OUTPUT_BYTES", 10_000)
    with pytest.raises(RunFailed, match="limit of 10,000 bytes"):
        run(shell(f"while true; do echo more {target}; done"))


def test_a_timeout_ends_the_whole_tree(tmp_path, pids_in, all_end):
    script = 'sleep 600 & a=$!; bash -c \'set -m; sleep 600 & echo $0 $$ $! > "$1"; wait\' $a "$1"'
    with pytest.raises(RunFailed, match="timeout of 3 s"):
        run(shell(script, tmp_path / "pids", timeout=3))
    assert all_end(pids_in(tmp_path / "pids"))


def test_what_a_finished_program_leaves_running_is_ended(tmp_path, pids_in, all_end):
    assert run(shell('sleep 600 & echo $! > "$1"; echo 1', tmp_path / "pids")) == {"y": 1}
    assert all_end(pids_in(tmp_path / "pids"))


def test_killing_the_caller_leaves_no_process_and_no_folder(tmp_path, pids_in, all_end, eventually):
    command = shell('pwd > "$1"/folder; sleep 600 & echo $$ $! > "$1"/pids; wait', tmp_path)
    (tmp_path / "call").write_bytes(pickle.dumps((command, np.ones(2), np.ones((1, 0)), np.random.default_rng(0))))
    script = "import pickle; f, *arguments = pickle.load(open('call', 'rb')); f(*arguments)"
    with subprocess.Popen([sys.executable, "-c", script], cwd=tmp_path) as caller:
        pids = pids_in(tmp_path / "pids")
        caller.kill()
    assert all_end(pids)
    assert eventually(lambda: not Path((tmp_path / "folder").read_text().strip()).exists())


def test_a_failure_names_its_cause_first_and_shows_both_streams():
    with pytest.raises(RunFailed) as caught:
        run(shell("echo 0 errors; echo 'FATAL: mesh folded'; echo bye; echo 'job aborted' >&2; exit 1"))
    first, rest = str(caught.value).split("\n", 1)
    assert first == "sh exited with code 1: FATAL: mesh folded"
    assert "output ends with:\n0 errors" in rest and rest.endswith("error ends with:\njob aborted")


@pytest.mark.parametrize(("script", "interrupted"), [("kill -TERM $$", True), ("exit 143", True), ("exit 15", False)])
def test_sigterm_interrupts_a_run(script, interrupted):
    with pytest.raises(RunFailed) as caught:
        run(shell(script))
    assert isinstance(caught.value, RunInterrupted) == interrupted


def test_max_seed_changes_only_the_seeds_that_were_too_large():
    def seeds(**limit):
        command = shell("echo {seed}", **limit)
        return np.array(
            [command.values(np.ones(2), np.ones((1, 0)), np.random.default_rng(s))["seed"] for s in range(99)]
        )

    free, limited = seeds(), seeds(max_seed=10**9)
    assert free.tolist() == [np.random.default_rng(s).integers(1, 2**31) for s in range(99)]
    assert limited.max() <= 10**9 and len(set(limited)) == 99 and ((free == limited) == (free <= 10**9)).all()
    assert set(seeds(max_seed=3)) == {1, 2, 3}


def test_a_template_s_own_words_in_braces_stay(tmp_path):
    deck = ".param A={a} speed=2 load={n:<3d}|\nR1 {A} {speed} {A*2} {Vdd} {{n}} {{other}}"
    command = shell('cp deck "$1"; echo 1', tmp_path / "seen", templates={"deck": deck})
    run(command)
    expected = ".param A=0.30000000000000004 speed=2 load=5  |\nR1 {A} {speed} {A*2} {Vdd} {n} {other}"
    assert (tmp_path / "seen").read_text() == expected and not list(command.slips())


@pytest.mark.parametrize(
    "written", ["{widht}", "{Depth}", "{width:.3}", "{width:%g}", "${mass}", "{{mass}}", "{ mass }"]
)
def test_near_misses_are_noticed(written):
    command = Command(["cat"], ["width", "depth", "mass"], templates={"deck": f"{{width}} {{depth}}\n{written}"})
    assert [(place, slip.written) for place, slip in command.slips()] == [("the template deck, line 2", written)]


def test_a_category_arrives_as_its_text(tmp_path):
    kinds = {"n": [*"abcde", "cast iron {a}"]}
    run(shell('echo "$2" > "$1"; echo 1', tmp_path / "seen", "{n}", categories=kinds))
    assert (tmp_path / "seen").read_text() == "cast iron {a}\n"
    with pytest.raises(SimoptError, match="asks for a number, but n is text"):
        shell("echo {n:d}", categories=kinds)
