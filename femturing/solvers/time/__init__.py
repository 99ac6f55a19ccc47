"""Advance a discrete system in time.

Importing this package does not start MPI, so that `methods` can list the schemes cheaply.
"""
