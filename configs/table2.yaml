# Table II of the paper, at its full size: five flows on three schedules.
# `pflsim sweep alpha` runs the same 15 cells. `pflsim init pfl-os` shows every key.

methods:
  - {name: PFL-D, schedule: &fine {beta: 1.3, first_step: 1e-13}}
  - {name: PFL-D, schedule: &medium {beta: 1.5, first_step: 1e-5}}
  - {name: PFL-D, schedule: &coarse {beta: 2, first_step: 1e-4}}
  - {name: PFL-S, schedule: *fine}
  - {name: PFL-S, schedule: *medium}
  - {name: PFL-S, schedule: *coarse}
  - {name: PFL-OS, alpha: 0.01, schedule: *fine}
  - {name: PFL-OS, alpha: 0.01, schedule: *medium}
  - {name: PFL-OS, alpha: 0.01, schedule: *coarse}
  - {name: PFL-OS, alpha: 0.1, schedule: *fine}
  - {name: PFL-OS, alpha: 0.1, schedule: *medium}
  - {name: PFL-OS, alpha: 0.1, schedule: *coarse}
  - {name: PFL-OS, alpha: 0.5, schedule: *fine}
  - {name: PFL-OS, alpha: 0.5, schedule: *medium}
  - {name: PFL-OS, alpha: 0.5, schedule: *coarse}
runs: 100
