"""How well the built-in models of the applications stand in for the real engines."""

from typing import Any

import numpy as np

from simopt.benchmark.runner import Runner
from simopt.benchmark.shield import compare_with_baseline, loss_interval
from simopt.benchmark.summary import markdown, with_interval
from simopt.benchmark.trial import Trial
from simopt.testbed import built_in
from simopt.testbed.muon import muon_shield
from simopt.testbed.muon.geant4 import Geant4
from simopt.testbed.muon.geometry import BASELINE, Magnet
from simopt.testbed.muon.tracker import Tracker
from simopt.testbed.wireless.engine import open_scene
from simopt.testbed.wireless.rooms import CONFERENCE, OFFICE
from simopt.testbed.wireless.tracer import tracer

ROOMS = {"wireless_conference": CONFERENCE, "wireless_office": OFFICE}


def agreement(runner: Runner) -> str:
    rooms = runner.map(_links, [{"name": name} for name in ROOMS])
    iron = runner.map(_iron, [{"p": p} for p in (12, 50, 300)])
    shields = runner.map(_shortened, [{"share": share} for share in (0.75, 0.5)])
    ((_, found),) = runner.trials([Trial("muon_shield", "auto", "metered", 0)])
    spectra = runner.map(_spectrum, [{"name": name, "psi": found.psi} for name in ("flat", "physical")])
    tables = [markdown(list(rows[0]), [list(row.values()) for row in rows]) for rows in (iron, shields, spectra)]
    return "\n\n".join([markdown(["", *ROOMS], [[key, *(room[key] for room in rooms)] for key in rooms[0]]), *tables])


def _links(name: str) -> dict[str, str]:
    problem, room, rng = built_in(name).member(0), ROOMS[name], np.random.default_rng(0)
    assert problem.exact is not None
    space, real, ours, errors = problem.space, [], [], []
    for _ in range(10):
        psi, x = space.to_psi(rng.uniform(space.low, space.high)), problem.inputs.draw(500, rng)
        real.append(open_scene(room).paths(psi, x))
        ours.append(tracer(room).paths(psi, x))
        errors.append(problem.exact(psi) - np.median(tracer(room).paths(psi, problem.inputs.draw(10**5, rng)).power()))
    first, second = (np.array([paths.power() for paths in side]) for side in (real, ours))
    links = np.percentile(np.abs(first - second), [50, 95, 100])
    lacking = 1 - sum(len(paths.gain) for paths in real) / sum(len(paths.gain) for paths in ours)
    return {
        "median power at a position, worst (dB)": f"{np.abs(np.median(first, 1) - np.median(second, 1)).max():.2g}",
        "a link's power: median, 95th percentile, worst (dB)": ", ".join(f"{value:.2g}" for value in links),
        "paths that Sionna lacks": f"{lacking:.2%}",
        "`exact` against 100,000 receivers, root mean square (dB)": f"{np.sqrt(np.mean(np.square(errors))):.2g}",
        "`exact` at the start (dBm)": f"{problem.exact(space.start):.1f}",
    }


def _iron(p: float) -> dict[str, str]:
    def figures(engine: Any, count: int) -> list[float]:
        slab, muon = Magnet(0, 5, (10, 10), (10, 10), (1, 1), 1.7), [p, 0, 0, -1, 1, 0, -0.1]
        exits = engine([slab], np.tile(muon, (count, 1)), np.random.default_rng(0))
        *_, bend, scatter, left = exits[exits[:, 4] > 0].T
        return [np.mean(p - left), np.median(p - left), *(1e3 * np.median(np.abs(slope)) for slope in (bend, scatter))]

    names = ("mean loss (GeV)", "median loss (GeV)", "median bend (10⁻³)", "median scattering (10⁻³)")
    pairs = zip(names, figures(Geant4(), 2_000), figures(Tracker(), 200_000), strict=True)
    return {"p (GeV)": f"{p}"} | {name: f"{real:.3g} / {ours:.3g}" for name, real, ours in pairs}


def _shortened(share: float) -> dict[str, str]:
    psi = np.r_[share * BASELINE[:6], BASELINE[6:]]
    row = {"the baseline, with every dZ times": f"{share}"}
    for engine, muons in (("geant4", 2_000), ("builtin", 10**6)):
        score = compare_with_baseline(psi, muons, engine=engine).design
        row[f"loss on {muons:,} muons, `{engine}`"] = with_interval(score.loss, score.interval)
    return row


def _spectrum(name: str, psi: list[float]) -> dict[str, str]:
    problem, row = muon_shield(spectrum=name), {"spectrum": f"`{name}`"}
    for label, design in (("baseline", BASELINE), ("auto's shield for `flat`", np.array(psi))):
        rng = np.random.default_rng(1)
        losses = np.concatenate(
            [problem.simulator(design, problem.inputs.draw(10**5, rng), rng)[:, 0] for _ in range(60)]
        )
        row[label] = with_interval(float(losses.mean()), loss_interval(losses))
    return row
