"""The composition of ``auto``."""

from simopt.methods.auto.local import LocalSearch

Auto = LocalSearch
