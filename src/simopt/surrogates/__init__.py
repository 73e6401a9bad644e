"""Differentiable models of a simulator's output, as LightningModules."""
