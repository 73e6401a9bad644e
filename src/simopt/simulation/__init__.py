"""Running simulators, and counting and storing their samples. Needs no torch."""
