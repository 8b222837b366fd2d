"""Twins of the model's functions for compiled code, each tested against its plain form."""
