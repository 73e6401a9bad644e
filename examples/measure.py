"""Optimise the examples on real engines from several seeds, and score each result by the example's reference.py.

    python examples/measure.py [--seeds 10] [EXAMPLE ...]

A run passes if its design is truly feasible and leaves under 5% of the baseline's gap to the best design.
"""

import argparse
import json
import runpy
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

HERE = Path(__file__).parent
PASS_MARK = 0.05


def optimise(example, seed):
    with tempfile.TemporaryDirectory() as folder:
        options = ["--config", HERE / example / "problem.yaml", "--seed", str(seed), "--run_dir", folder, "--json"]
        done = subprocess.run([sys.executable, "-m", "simopt", "optimize", *options], capture_output=True, text=True)
    if done.returncode > 1 or not done.stdout:
        raise SystemExit(done.stderr)
    return json.loads(done.stdout)


def scorer(example):
    """From a design to the share of the baseline's gap that it leaves, and whether it is feasible."""
    reference = runpy.run_path(str(HERE / example / "reference.py"))
    truth = reference["truth"]
    best, baseline = (truth(**reference[name])[0] for name in ("BEST", "BASELINE"))

    def score(params):
        value, feasible = truth(**{name: params[name] for name in reference["BEST"]})
        return (value - best) / (baseline - best), feasible

    return score


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("examples", nargs="*", default=sorted(file.parent.name for file in HERE.glob("*/reference.py")))
    parser.add_argument("--seeds", type=int, default=10, help="how many")
    parser.add_argument("--first_seed", type=int, default=0)
    options = parser.parse_args()
    print("| Example | Passed | Feasible | Median gap | Worst gap |\n|---|---|---|---|---|")
    for example in options.examples:
        score, gaps, feasible, passed = scorer(example), [], 0, 0
        for seed in range(options.first_seed, options.first_seed + options.seeds):
            result = optimise(example, seed)
            gap, within = score(result["params"])
            within = within and result["feasible"]
            gaps, feasible, passed = [*gaps, gap], feasible + within, passed + (within and gap < PASS_MARK)
            print(example, seed, f"{gap:.2%}", "feasible" * within, result["stop"], result["params"], file=sys.stderr)
        counts = f"{passed} of {len(gaps)} | {feasible}"
        print(f"| `{example}` | {counts} | {statistics.median(gaps):.2%} | {max(gaps):.2%} |", flush=True)


if __name__ == "__main__":
    main()
