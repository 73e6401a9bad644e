"""The one driver loop, and what users hold: ``minimize``, ``Optimizer`` and ``Result``."""
