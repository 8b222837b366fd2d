# A weaving target and two bearing sensors, in 6 dimensions (Csuzdi, Bécsi and Törő, arXiv 2605.14852).
# docs/benchmarks.md has the model and the results, and docs/filters.md the keys.

problem: filtering
scenario:
  model: bearings
methods:
  - {name: EKF}
  - {name: UKF}
  - {name: BS, samples: 1e5, max_runs: 15}
  - {name: EDH}
  - {name: PFPF-EDH, max_runs: 20}
  - {name: PFPF-LEDH, max_runs: 8}
  - {name: PFL-D, max_runs: 40}
  - {name: PFL-S, max_runs: 40}
  - {name: PFL-OS, max_runs: 40}
  - {name: PFL-M, adapt: false, max_runs: 40}
  # The assumed process noise is too small, and these may raise it, as PFL-M does by default.
  - {name: UKF, adapt: true, max_runs: 40}
  - {name: EDH, adapt: true, max_runs: 40}
  - {name: PFL-OS, adapt: true, max_runs: 40}
  - {name: PFL-M}
runs: 100
sweep:
  key: scenario.parameters.noise  # the standard deviation of a bearing, in degrees
  values: [0.001, 0.05, 1]
