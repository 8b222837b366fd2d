# PFL-OS on the paper's scenario (Table I, row 6), with every key spelt out.
# Any key but the method's name may be left out, and then has the value shown here.
# The keys that are commented out follow `reading`, and are shown at the default's values.

reading: default            # or: printed, supplement

scenario:
  receivers:                # m; or the path of a CSV file (receiver, x, y, z), relative to this file
    east: [1000, 0, 0]
    west: [-1000, 0, 0]
    north: [0, 1000, 0]
    south: [0, -1000, 0]
    up: [0, 0, 1000]
    down: [0, 0, -1000]
  # sensors:                # pairs of receivers, taken in this order; or: all
  #   [[east, west], [north, south], [up, down], [east, north], [north, up],
  #    [up, west], [west, south], [south, down], [down, east]]
  region:                   # m; equal bounds fix that coordinate
    x: [-1000, 1000]
    y: [-1000, 1000]
    z: [-1000, 1000]
  # source_region: {z: [-1000, 1000]}  # where the sources truly are; `region` stays the estimator's prior
  sources: 3                # a count, drawn anew for each run; or a list of positions
  speed: 1500               # m/s
  noise_std: 0.5e-3         # s
  p_d: 0.95                 # probability that a sensor detects a source
  clutter_mean: 1           # false measurements for each sensor

method:                     # `methods:` takes a list of these
  name: PFL-OS              # BS, PFL-D, PFL-S, PFL-OS, or PFL-R (not from the paper)
  kernels: 100              # N_g, Gaussian kernels for each source
  samples: 5e3              # N_p, samples for each kernel; for BS, all its particles
  alpha: 0.1                # weight of the diffusion's size against the condition number
  # diffusion_scale: 2      # 1 is Q as the paper prints it
  schedule:
    beta: 2                 # each step is this many times the last
    first_step: 1e-4
    steps: null             # `auto` or a count: steps that need no tuning, in place of the two above
    # evaluate_at: start    # `end` is what the paper prints
  # birth_width: 1          # width of a new source's kernels, relative to the region's
  # birth_spread: 1         # share of the region's sides that their means fill
  # birth_layout: halton    # or: random
  birth_rate: decaying      # or: constant, the same expected_sources at every sensor
  # region_edge: cut        # or: open, a prior that goes on beyond the region
  # evidence: unbiased      # or: normalized
  # kernel_covariance: blended  # or: samples, flow, kalman
  reduction: heaviest       # or: resample
  # expected_sources: 3     # prior mean number of sources; never read from scenario.sources

ospa: {cutoff: 30, order: 1}
runs: 100
seed: 1
