# Every method on arrival times, with ten hydrophones round a 1 km square of sea.
# docs/config.md explains the keys, and docs/performance.md has the results.

problem: arrivals
scenario:
  receivers:                # m
    h1: [-500, -500, -20]
    h2: [500, -500, -280]
    h3: [500, 500, -40]
    h4: [-500, 500, -260]
    h5: [0, -500, -150]
    h6: [500, 0, -120]
    h7: [0, 500, -300]
    h8: [-500, 0, -180]
    h9: [-150, 100, -10]
    h10: [200, -100, -300]
  region: {x: [-500, 500], y: [-500, 500], z: [-300, 0]}
  sources: 3
  window: 1                 # s; the sources emit at uniform times within it
  speed: 1500               # m/s
  noise_std: 0.5e-3         # s, of one arrival
  p_d: 0.9                  # for one receiver
  clutter_mean: 1           # false pulses at one receiver
  wrong_share: 0            # of the arrivals, that are wrong peaks
  wrong_width: null         # s, their median error; null is 30 times noise_std
  echoes: 0                 # for each true arrival
  echo_lag: null            # s, their mean delay; null is an eighth of the array's crossing time
  hearing_range: null       # m, where the chance of hearing a source is half of p_d; null is no falloff
  hearing_falloff: 4        # the power of the range by which the odds of hearing fall
  speed_error: 0            # the true speed is higher by this share; no method is told of it, or of the next three
  wind: [0, 0, 0]           # m/s
  drift: 0                  # s/s; the clocks gain from minus this to plus this
  elapsed: 0                # s since the clocks were set
methods: [BS, PFL-D, PFL-S, PFL-OS, PFL-R]   # PFL-R is not from the paper
ospa: {cutoff: 30}
runs: 100
