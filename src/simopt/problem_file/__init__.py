"""Problem files: a user's simulator, parameters and objective in YAML. See docs/problem-files.md."""

from simopt.problem_file.reader import open_family, read_problem
from simopt.problem_file.starter import write_starter

__all__ = ["open_family", "read_problem", "write_starter"]
