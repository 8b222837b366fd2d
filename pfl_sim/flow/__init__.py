"""Particle flow: the readable matrix form, and under `compiled` its special case for one TDOA."""
