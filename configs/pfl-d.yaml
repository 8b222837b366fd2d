# The deterministic (exact Daum-Huang) flow on the paper's scenario (Table I, row 3).
# `pflsim init pfl-os` shows every key.

method:
  name: PFL-D
  kernels: 100              # N_g, Gaussian kernels for each source
  samples: 5e3              # N_p, samples for each kernel
  schedule: {beta: 1.5, first_step: 1e-7}
runs: 100
