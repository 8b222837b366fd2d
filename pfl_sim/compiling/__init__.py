"""How Numba compiles and caches the hot loops. It knows nothing of what they compute."""
