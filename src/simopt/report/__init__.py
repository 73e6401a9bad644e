"""A run, or a comparison of runs, drawn as one HTML page that needs no network."""

from pathlib import Path

from simopt.report import comparison, page
from simopt.run.stored import StoredRun
from simopt.run.threads import one_thread


@one_thread()
def write_report(*folders: Path, out: Path | None = None) -> Path:
    """Draw finished, interrupted or running runs. By default one goes into its own folder, and several go here."""
    runs = [StoredRun.read(folder) for folder in dict.fromkeys(folders)]
    text = page.render(runs[0]) if len(runs) == 1 else comparison.render(runs)
    path = out or (folders[0] / "report.html" if len(runs) == 1 else Path("comparison.html"))
    path.write_text(text, encoding="utf-8", errors="replace", newline="\n")
    return path
