# Lorenz's three chaotic equations, all read every 0.25 (Sakov, Oliver and Bertino 2012).
# There is no process noise. docs/benchmarks.md has the model and the results, and docs/filters.md the keys.

problem: filtering
scenario:
  model: lorenz63
methods:
  - {name: UKF}
  - {name: EnKF, samples: 100, inflate: 1.01}
  - {name: EnKF}
  - {name: PFL-OS}
  - {name: PFL-M}
runs: 4
