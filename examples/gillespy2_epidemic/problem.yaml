# Calibrate the two rates of an epidemic to daily counts. Needs GillesPy2 (pip install gillespy2).

parameters:                                                  # per day
  infection: {start: 0.8, bounds: [0.3, 4], scale: log}
  recovery: {start: 0.2, bounds: [0.05, 1], scale: log}

simulator:
  function: epidemic:simulate

objective: {match: cases, observed: counts.csv, column: infected}

budget: {samples: 1000}
