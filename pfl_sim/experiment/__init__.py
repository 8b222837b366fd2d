"""Monte Carlo experiments: their configs, their runs and their results folders."""
