"""An SIR epidemic in a closed group, in GillesPy2. Times are in days."""

import gillespy2
import numpy as np

PEOPLE, FIRST_CASES, DAYS = 120, 3, 14


def simulate(psi, x, rng):
    """One outbreak, which may die out early. The result is the number of infected people on each day."""
    infection, recovery = psi
    model = gillespy2.Model(name="sir")
    counts = {"S": PEOPLE - FIRST_CASES, "I": FIRST_CASES, "R": 0}
    model.add_species([gillespy2.Species(name, count, mode="discrete") for name, count in counts.items()])
    model.add_parameter([gillespy2.Parameter("contact", infection / PEOPLE), gillespy2.Parameter("cure", recovery)])
    model.add_reaction(gillespy2.Reaction("infect", {"S": 1, "I": 1}, {"I": 2}, rate="contact"))
    model.add_reaction(gillespy2.Reaction("recover", {"I": 1}, {"R": 1}, rate="cure"))
    model.timespan(np.arange(DAYS + 1))
    result = model.run(solver=gillespy2.NumPySSASolver, seed=int(rng.integers(1, 2**31)))
    return {"cases": result["I"][1:]}
