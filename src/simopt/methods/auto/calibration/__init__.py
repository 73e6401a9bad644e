"""``auto``'s search for a calibration, which models each residual rather than the sum of their squares."""
