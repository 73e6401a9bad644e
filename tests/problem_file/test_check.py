"""``simopt check`` on small programs whose faults are known."""

import re

import pytest

BOWL = """awk -v a=$1 -v s=$2 'BEGIN { srand(s); print "warming up"; print "y =", (a - 1)^2 + rand() / 100 }'"""


@pytest.fixture
def check(cli, tmp_path):
    def check(script=BOWL, simulator="", *options, status=0, command="sh sim.sh {a} {seed}", deck="", **sections):
        (tmp_path / "sim.sh").write_text(f'echo >> "{tmp_path}/runs"\n{script}')
        (tmp_path / "deck").write_text(deck)
        base = {
            "parameters": "{a: {start: 2, bounds: [0, 6]}}",
            "objective": "{minimize: y}",
            "budget": "{samples: 500}",
        }
        sections = base | {"simulator": f"{{command: '{command}', {simulator}}}"} | sections
        (tmp_path / "p.yaml").write_text("".join(f"{key}: {value}\n" for key, value in sections.items()))
        return " ".join(cli("check", "p.yaml", *options, status=status).split())

    return check


def test_a_sound_problem(check, tmp_path):
    report = check(simulator="templates: deck", deck="size {a}\nown {Vdd}", constraints="{output: y, max: 5}")
    assert re.search(r"sim\.sh 2 \d+ Template deck .* > 1 size 2 2 own {Vdd} Left as they are: {Vdd}", report)
    assert re.search(r"y = 1\.00\d* The output of sh, line 2, 'y = 1\.00", report)
    assert "same seed gives the same result. Another seed changes the result" in report
    assert "a 2 to 3: the objective changes by +3; changed: y" in report and "y <= 5: met by 4" in report.replace(
        "3.99", "4"
    )
    assert "The budget of 500 samples takes" in report
    runs = (tmp_path / "runs").read_text().count("\n")
    assert runs < 10 and report.endswith(f"Nothing to change, as far as {runs} runs can show.")


def test_the_limit_on_runs_holds(check, tmp_path):
    assert "Not tried, for lack of --runs: a" in check(BOWL, "", "--runs", 2)
    assert (tmp_path / "runs").read_text().count("\n") == 2


def test_a_near_miss_beside_a_right_placeholder(check):
    parameters = "{a: {bounds: [0, 6]}, height: 3}"
    report = check(simulator="templates: deck", deck="{height}\n{hieght}", parameters=parameters, status=1)
    assert "What to change - In the template deck, line 2, {hieght} stays as it is. Did you mean {height}?" in report


def test_parameters_that_do_nothing(check):
    parameters = "{a: {bounds: [0, 6]}, b: {values: [x, z]}, c: {bounds: [0, 1]}}"
    report = check(command="sh sim.sh {a:.0f} {seed} {b}", parameters=parameters, status=1)
    assert "b x to z changed no output" in report and "c cannot reach" in report and "{a:.0f} rounds away" in report


def test_a_limit_on_seeds_is_found_and_the_check_goes_on(check):
    script = f"if [ $2 -gt 2000000000 ]; then echo 'ERROR: bad stream'; exit 1; fi\n{BOWL}"
    report = check(script, status=1)
    assert "Set simulator.max_seed" in report and "ERROR: bad stream" in report and "a 2 to 3" in report
    assert "Nothing to change" in check(script, "max_seed: 2e9")


@pytest.mark.parametrize(
    ("script", "simulator", "status", "finding"),
    [
        ("echo y = $1", "", 0, "The seed changes nothing"),
        ("echo y = $1", "deterministic: true", 0, "Nothing to change"),
        (BOWL, "deterministic: true", 1, "Remove `deterministic: true`"),
        ("echo y = $$", "", 0, "The same seed gave another y"),
        ("echo $1$2", "", 0, "a lone number is taken"),
        ("echo energy = 1", "", 1, "Make the start work. The output of sh is missing y"),
        ("echo no licence >&2; exit 9", "", 1, "Make the start work. sh exited with code 9: no licence"),
        (f"test $1 = 2 || exit 1\n{BOWL}", "", 0, "a 2 to 3: the run failed"),
        ("echo y = $(($1 + $2 % 1000))", "", 0, "The budget is small, as the noise is large"),
    ],
)
def test_findings(check, script, simulator, status, finding):
    assert finding in check(script, simulator, status=status)


def test_the_time_follows_the_runs_and_the_budget(check):
    report = check("sleep 0.05; echo y = $1", budget="{samples: 1e7}", parallel=4)
    each, days = (float(re.search(pattern, report)[1]) for pattern in (r"takes (\S+) s", r"up to (\S+) days on one"))
    assert each >= 0.05 and days == pytest.approx(each * 1e7 / 86_400, rel=0.11) and "on 4" in report


def test_a_python_function_with_many_samples_in_a_run(cli, tmp_path):
    (tmp_path / "m.py").write_text("def f(psi, x, rng):\n    print('noise')\n    return psi[0] + x[:, 0]")
    (tmp_path / "problem.yaml").write_text(
        "parameters: {a: {bounds: [0, 6]}}\ninputs: {e: {normal: [0, 2]}}\n"
        "simulator: {function: 'm:f'}\nobjective: {maximize: y}"
    )
    report = cli("check", ".")
    assert float(re.search(r"standard deviation of (\S+)", report)[1]) == pytest.approx(2, rel=0.15)
    assert "changes by +1" in report and "noise" not in report and "Nothing to change" in report
