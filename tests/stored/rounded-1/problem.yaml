parameters:
  pumps: {start: 1.4, bounds: [0.6, 5.2]}
  speed: {start: 2, bounds: [0, 3]}
simulator:
  command: [awk, -v, "n={pumps:d}", -v, "s={speed}", "BEGIN{print \"cost =\", (n-3)^2 + (s-1)^2}"]
objective: {minimize: cost}
constraints: [{parameter: pumps, max: 4.5}]
budget: {samples: 30}
