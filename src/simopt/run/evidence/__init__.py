"""What a run's samples show: intervals, comparisons of designs, and tests for noise and flatness."""
