# Find the smallest detention pond that seldom overflows and lets its water out slowly, under random storms.
# Needs SWMM (pip install swmm-toolkit).

parameters:
  area: {start: 2500, bounds: [200, 3000]}       # m²
  diameter: {start: 0.2, bounds: [0.05, 0.6]}    # m, of the outlet

inputs:
  rain: {lognormal: {median: 35, sigma: 0.2}}    # mm in two hours

simulator:
  # With the SWMM program itself: [runswmm, pond.inp, pond.rpt, pond.out]
  command: [python, -c, 'from swmm.toolkit import solver; solver.swmm_run("pond.inp", "pond.rpt", "pond.out")']
  templates: [pond.inp]
  keep: [failed, best]
  timeout: 60
  outputs:
    flood: {file: pond.rpt, pattern: 'Flooding Loss \.+ +\S+ +(\S+)'}   # thousands of m³
    peak: {file: pond.rpt, pattern: '^ +outlet +ORIFICE +(\S+)'}        # m³/s

objective: {minimize: area}

constraints:                                     # on the means over storms
  - {output: flood, max: 0.05}
  - {output: peak, max: 0.1}

budget: {samples: 1000}
