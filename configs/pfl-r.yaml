# PFL-R (not from the paper) on the paper's scenario.
# `pflsim init pfl-os` shows every key.

method:
  name: PFL-R               # its settings follow from the geometry and the measurements
runs: 1000
