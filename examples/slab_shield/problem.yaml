# The lowest neutron dose behind a wall of limited mass. Polyethylene slows neutrons and is light; a
# boron-loaded panel behind it absorbs slow ones and is heavy.
#   make -C examples/slab_shield
#   simopt optimize --config examples/slab_shield/problem.yaml

parameters:
  polyethylene: {start: 4, bounds: [0, 20]}   # cm
  panel: {start: 1, bounds: [0, 2]}           # cm

simulator:
  command: [./slab, "{polyethylene}", "{panel}", "{samples}", "{seed}"]
  timeout: 60

objective: {minimize: dose}                   # percent of the dose without a wall

constraints:
  - {output: mass, max: 15}                   # g/cm²

budget: {samples: 20000, designs: 150}
