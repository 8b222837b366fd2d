# Four targets heard by 25 amplitude sensors, in 16 dimensions (Li and Coates, arXiv 1607.08799).
# docs/benchmarks.md has the model and the results, and docs/filters.md the keys.

problem: filtering
scenario:
  model: acoustic
  parameters: {noise: 0.1}  # the standard deviation of a reading
methods:
  - {name: EKF}
  - {name: UKF}
  - {name: BS, samples: 1e5, max_runs: 5}
  # As published: 29 steps that grow by 1.2, and an EKF that linearizes at its prediction.
  - &published
    name: EDH
    label: EDH 500
    samples: 500
    schedule: {beta: 1.2, first_step: 0.0010162, evaluate_at: end}
    ekf_at: prediction
  - {<<: *published, name: PFPF-EDH, label: PFPF-EDH 500}
  - {<<: *published, name: PFPF-LEDH, label: PFPF-LEDH 500, max_runs: 12}
  - {name: PFL-D, max_runs: 20}
  - {name: PFL-S, max_runs: 20}
  - {name: PFL-OS, max_runs: 20}
  - {name: PFL-OS, relabel: true, max_runs: 20}  # with the help that PFL-M has by default
  - {name: PFL-M}
runs: 100
