"""PFL-R, which is not from the paper: a search for the set of sources with the most evidence."""
