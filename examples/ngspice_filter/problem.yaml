# Choose the parts of a low-pass filter so that it has a Butterworth response with its corner at 1 kHz,
# although each part is off by up to its tolerance. Needs ngspice (Debian: apt install ngspice).

parameters:
  r1: {start: 33k, bounds: [4.7k, 100k], scale: log}   # ohms
  r2: {start: 33k, bounds: [4.7k, 100k], scale: log}
  c1: {start: 4.7n, bounds: [1n, 47n], scale: log}     # farads
  c2: 4.7n

inputs:                                                # each part's value over its nominal one
  r1_off: {uniform: [0.99, 1.01]}
  r2_off: {uniform: [0.99, 1.01]}
  c1_off: {uniform: [0.95, 1.05]}
  c2_off: {uniform: [0.95, 1.05]}

simulator:
  command: [ngspice, -b, filter.cir]
  templates: [filter.cir]
  outputs: [passband, corner, stopband]                # the netlist's .meas results, in dB
  timeout: 60

objective:
  minimize: (passband + 0.04)**2 + (corner + 3.01)**2 + (stopband + 20.04)**2

budget: {samples: 200}
