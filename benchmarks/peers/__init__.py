"""Other libraries' filters and trackers. None is a dependency of this project, and no module here imports pfl_sim.

Each runs in a process of its own, since they do not all install beside each other. PEER_PYTHON names the interpreters
to look in, separated as in PATH; this one is tried last. A module has a function for each of its methods, which takes
a task of plain lists and numbers and returns a function that does one run of it.
"""
