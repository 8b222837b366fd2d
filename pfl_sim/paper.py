"""What both the command line's help and the studies need of the paper. Help must not wait for NumPy."""

ALPHAS = (0.01, 0.1, 0.5)  # of PFL-OS, in Table II
READINGS = ("printed", "default", "supplement")
