"""``auto``: the surrogate search with parts that adapt to the problem and the budget."""
