# Every method on the paper's scenario, in a few seconds.
# It has fewer runs and samples than the paper. `pflsim init pfl-os` shows every key.

methods:
  - {name: BS, samples: 1e6}
  - {name: PFL-D, samples: 1e3}
  - {name: PFL-S, samples: 1e3}
  - {name: PFL-OS, samples: 1e3}
  - {name: PFL-R}           # not from the paper
runs: 20
