# Find the density at which a warm Lennard-Jones solid has the least potential energy.
# Needs LAMMPS (Debian: apt install lammps).

parameters:                                  # in Lennard-Jones units
  density: {start: 0.95, bounds: [0.9, 1.3]}
  temperature: 0.4

simulator:
  command: [lmp, -in, solid.in]
  templates: [solid.in]
  environment: {OMP_NUM_THREADS: 1}
  max_seed: 900000000                        # LAMMPS refuses larger ones
  keep: failed
  timeout: 120
  outputs:
    energy: {column: PotEng, take: mean, skip: 0.5}   # the first half of the run is equilibration

objective: {minimize: energy}

budget: {samples: 24}
