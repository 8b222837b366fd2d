"""Runs independent tasks on this machine's cores or on a cluster, and yields results as they finish."""
