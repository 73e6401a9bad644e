# Staff a walk-in clinic: wages against the patients' waiting time. Needs Ciw (pip install ciw).

parameters:
  nurses: {type: integer, start: 12, bounds: [3, 14]}
  doctors: {type: integer, start: 8, bounds: [2, 10]}

simulator:
  function: clinic:simulate
  outputs: [wait]                                    # minutes per patient

objective:
  minimize: 40 * nurses + 90 * doctors + 24 * wait   # the cost of an hour

budget: {samples: 100}
