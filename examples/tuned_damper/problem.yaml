# Tune a mass damper for a structure whose natural frequency is known only to about 5%.
#   simopt optimize --config examples/tuned_damper/problem.yaml

parameters:
  tuning: {start: 0.75, bounds: [0.6, 1.3]}                # the damper's frequency over the structure's
  damping: {start: 0.02, bounds: [0.005, 0.5], scale: log}  # as a fraction of critical damping
  mass_ratio: 0.03

inputs:
  frequency: {lognormal: {median: 1, sigma: 0.05}}
  own_damping: {uniform: {low: 0.005, high: 0.015}}

simulator:
  function: damper:simulate

objective: {minimize: sway, quantile: 0.9}                 # good for nine structures in ten

budget: {samples: 20000, designs: 120}
