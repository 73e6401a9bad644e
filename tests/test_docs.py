"""The README's and the guides' examples run as they stand."""

import re
import shlex
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.MULTILINE | re.DOTALL)


def run_python(*sources):
    names = {}
    for source in sources:
        exec(source, names)
    return names


def test_the_readme_s_python(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert run_python(*blocks(ROOT / "README.md", "python"))["result"].psi == pytest.approx([1, -0.5], abs=0.1)


def test_the_readme_s_commands(cli):
    lines = [line for block in blocks(ROOT / "README.md", "sh") for line in block.splitlines()]
    commands = [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("simopt ")]
    assert [command[0] for command in commands] == ["init", "check", "optimize", "report"]
    for command in commands:
        cli(*command)
    assert Path(commands[-1][1], "report.html").is_file()


def test_the_guide_s_python(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = run_python(*blocks(ROOT / "docs/your-simulator.md", "python"))
    assert names["result"].params == pytest.approx({"thickness": 12, "rate": 1e-3}, rel=0.05)
    assert names["optimizer"].result.psi == pytest.approx([0, 0], abs=0.05)
    assert (names["stopped"].stop, names["stopped"].value < 0.01) == ("stopped", True)


def test_the_cluster_guide_s_python():
    setup = "import simopt\ndef simulate(psi, x, rng): return float(psi @ psi)"
    names = run_python(setup, *blocks(ROOT / "docs/clusters.md", "python"))
    assert names["result"].value < 1e-4
    assert names["generator"].recommendation == pytest.approx({"a": 1, "n": 1}, abs=0.1)


def test_the_policy_guide_s_commands(cli, tiny):
    last = "lightning_logs/version_0/checkpoints/last.ckpt"
    shorter = {
        "fit": [*tiny, "--trainer.max_epochs", 1],
        "test": ["--data.test_episodes", 1],
        "optimize": ["--budget.designs", 12],
        "benchmark": ["--episodes", 1, "--max_calls", 2],
    }
    lines = [line for block in blocks(ROOT / "docs/policies.md", "sh") for line in block.splitlines()]
    commands = [shlex.split(line.replace("CKPT", last))[1:] for line in lines if line.startswith("simopt ")]
    assert [command[0] for command in commands] == list(shorter)
    for command in commands:
        assert cli(*command, *shorter[command[0]])


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]
