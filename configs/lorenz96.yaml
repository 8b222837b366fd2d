# Lorenz's ring of 40 chaotic sites, every second one read every 0.4 (Frei and Künsch 2013).
# There is no process noise. docs/benchmarks.md has the model and the results, and docs/filters.md the keys.

problem: filtering
scenario:
  model: lorenz96
methods:
  - {name: UKF}
  - {name: EnKF, samples: 400, inflate: 1.02}
  - {name: EnKF}
  - {name: PFL-OS}
  - {name: PFL-M}
runs: 3
