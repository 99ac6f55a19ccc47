"""Turing patterns in reaction and cross-diffusion systems, on any mesh."""
