"""A run drawn as one HTML page that needs no network."""

from pathlib import Path

from simopt.report.page import render
from simopt.run.stored import StoredRun


def write_report(folder: Path) -> Path:
    """Write ``report.html`` into the folder of a finished, interrupted or running run."""
    path = folder / "report.html"
    path.write_text(render(StoredRun.read(folder)), encoding="utf-8", errors="replace")
    return path
