"""The measurements in docs/results.md. Each study is a function from a ``Runner`` to Markdown."""

import importlib

from simopt.benchmark.runner import Runner
from simopt.errors import unknown

# name -> its module and function, and what it measures
STUDIES = {
    "policy": ("policies:headline", "the ppo.yaml policy against L-GSO and TrustRegion"),
    "claims": ("claims:claims", "the papers' claims"),
    "speed": ("speed:speed", "the small surrogate, auto, workers and long histories"),
    "suite": ("efficiency:suite", "auto against pycma"),
    "general": ("efficiency:general", "the general policy against auto's hand-written gate"),
    "bayesian": ("efficiency:bayesian", "auto against Bayesian optimisation"),
    "ablation": ("efficiency:ablation", "what each feature of auto is worth"),
    "trust": ("trust:trust", "the coverage of intervals, and false alarms"),
    "resuming": ("trust:resuming", "a run that is rebuilt half way against an unbroken one"),
    "parallel": ("parallel:parallel", "busy workers under uneven run times, and the memory of a long run"),
    "prior": ("memory:memory", "auto with earlier runs as its prior"),
    "applications": ("applications:applications", "the antenna and the muon shield"),
    "engines": ("applications:engines", "those results confirmed in Sionna and Geant4"),
    "agreement": ("agreement:agreement", "the built-in models against those engines"),
}


def run_study(name: str, runner: Runner) -> str:
    if name not in STUDIES:
        raise unknown("study", name, STUDIES)
    module, function = STUDIES[name][0].split(":")
    return getattr(importlib.import_module(f"{__name__}.{module}"), function)(runner)
