"""Numba kernels: arrays in, arrays out. Internal."""
