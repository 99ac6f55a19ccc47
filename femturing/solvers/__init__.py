"""Numerical methods for a discrete system: linear solves, time steps, eigenvalues and branches."""
