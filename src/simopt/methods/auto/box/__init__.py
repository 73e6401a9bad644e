"""The whole-box search of ``auto``: for small budgets, several valleys, and discrete parameters."""
