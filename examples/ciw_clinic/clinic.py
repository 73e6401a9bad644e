"""A walk-in clinic in Ciw. Every patient sees a nurse, and some then see a doctor. Times are in minutes."""

import ciw

ARRIVALS = 0.4  # patients a minute
NURSE, DOCTOR = 10, 15  # the mean length of a visit
REFERRED = 0.4  # the share of patients who go on to a doctor
WARM_UP, END = 480, 4800  # long enough for a busy queue to come near its steady state


def simulate(psi, x, rng):
    """Eighty hours without a break. The result is the mean time that a patient spends in the two waiting rooms."""
    nurses, doctors = (int(number) for number in psi)
    network = ciw.create_network(
        arrival_distributions=[ciw.dists.Exponential(ARRIVALS), None],
        service_distributions=[ciw.dists.Exponential(1 / NURSE), ciw.dists.Exponential(1 / DOCTOR)],
        routing=[[0.0, REFERRED], [0.0, 0.0]],
        number_of_servers=[nurses, doctors],
    )
    ciw.seed(int(rng.integers(2**31)))
    clinic = ciw.Simulation(network)
    clinic.simulate_until_max_time(END)
    visits = [visit for visit in clinic.get_all_records() if visit.arrival_date > WARM_UP]
    patients = sum(visit.node == 1 for visit in visits)
    return {"wait": sum(visit.waiting_time for visit in visits) / patients}
