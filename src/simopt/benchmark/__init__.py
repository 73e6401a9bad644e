"""Comparing methods: trials, their summary and pictures, and the studies behind docs/results.md."""
