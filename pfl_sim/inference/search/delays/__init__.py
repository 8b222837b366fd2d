"""PFL-R on delays, which is not from the paper.

Sources do not move, so the exact likelihood of all sensors is at hand. Candidates come from a search of the region
(`subdivision`) or from the paper's flow (`flow_passes`), and each is fitted to all sensors (`fitting`). Belief
propagation says how likely each is, given that they compete for the measurements (`weighing`), and what is left is
searched again (`gathering`). Then a set that uses no measurement twice is chosen (`selection`), and doubt about it is
put back into the covariances and existence probabilities (`uncertainty`). `search` is the way in.
"""
