"""The clinic's cost in the steady state. It is a Jackson network, so each waiting room is an M/M/c queue."""

import itertools
import math

BASELINE = {"nurses": 12, "doctors": 8}
BEST = {"nurses": 6, "doctors": 4}


def queueing_time(arrivals, service, servers):
    """By Erlang's C formula."""
    load = arrivals * service
    if load >= servers:
        return math.inf
    busy = load**servers / math.factorial(servers) / (1 - load / servers)
    waits = busy / (busy + sum(load**k / math.factorial(k) for k in range(servers)))
    return waits * service / (servers - load)


def truth(nurses, doctors):
    """The mean objective, and whether the design is feasible."""
    wait = queueing_time(0.4, 10, nurses) + 0.4 * queueing_time(0.4 * 0.4, 15, doctors)
    return 40 * nurses + 90 * doctors + 24 * wait, True


def search():
    staff = min(itertools.product(range(3, 15), range(2, 11)), key=lambda staff: truth(*staff))
    return dict(zip(BEST, staff, strict=True))


if __name__ == "__main__":
    print(best := search(), truth(**best))
