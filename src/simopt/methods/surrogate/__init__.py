"""The surrogate search and its four kinds of part: region, model, gate and stepper."""
