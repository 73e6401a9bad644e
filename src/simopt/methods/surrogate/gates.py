"""The papers' hand-written gates."""

from simopt.methods.surrogate.box import Box
from simopt.methods.surrogate.search import Decision, SurrogateSearch
from simopt.problem import Allowance


class Always:
    """Call before every step, as L-GSO does."""

    def decide(self, search: SurrogateSearch, left: Allowance) -> Decision | None:
        return Decision(search.problem.settings.epsilon, left.per_design)


class TrustRegion(Always):
    """Call on leaving the last call's box, or after ``patience`` steps inside it, which breaks loops."""

    def __init__(self, box: Box, patience: int = 30) -> None:
        self.box, self.patience = box, patience

    def decide(self, search: SurrogateSearch, left: Allowance) -> Decision | None:
        if self.box.width and self.box.contains(search.design) and search.steps_since_call <= self.patience:
            return None
        return super().decide(search, left)
