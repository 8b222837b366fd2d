# Bootstrap importance sampling on the paper's scenario (Table I, row 1).
# `pflsim init pfl-os` shows every key.

method:
  name: BS
  samples: 2e6              # particles for each source; row 2 has 4e7
runs: 100
