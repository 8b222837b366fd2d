"""PFL-R, which is not from the paper, for arrival times. docs/method.md describes it.

The fewest arrivals that fix a source propose one (`proposing`), which is fitted to all receivers (`fitting`). The best
set of fits that uses no arrival twice is chosen (`selection`), and doubt about that choice is put back into the
covariances (`uncertainty`). `search` runs these in turn, `confirming` repeats it in a crowd, and `learning` fits the
model to what was found.
"""
