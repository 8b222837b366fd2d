"""What PFL-R, which is not from the paper, adds to the shared flow and sensor loop.

Sources do not move, so the exact likelihood of all sensors is at hand. The sensor loop only has to come near
a source (`proposer`), in as many passes as it takes (`search`). Each of its kernels is then fitted to all
sensors (`fitting`), the best set of fits that uses no measurement twice is chosen (`selection`), and doubt
about the association is put back into the covariances and existence probabilities (`uncertainty`).
"""
