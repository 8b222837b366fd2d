# Table I of the paper, at its full size.
# `--reading supplement` comes nearest to the paper. `pflsim init pfl-os` shows every key.

methods:
  - {name: BS, samples: 2e6}
  - {name: BS, samples: 4e7}
  - {name: PFL-D, kernels: 100, samples: 5e3, schedule: {beta: 1.5, first_step: 1e-7}}
  - {name: PFL-S, kernels: 100, samples: 5e3, schedule: {beta: 1.5, first_step: 1e-7}}
  - {name: PFL-OS, kernels: 100, samples: 5e3, alpha: 0.1, schedule: {beta: 1.5, first_step: 1e-5}}
  - {name: PFL-OS, kernels: 100, samples: 5e3, alpha: 0.1, schedule: {beta: 2, first_step: 1e-4}}
runs: 100
