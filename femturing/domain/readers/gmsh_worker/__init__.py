"""The program that runs Gmsh.

Gmsh has global state, prints, ignores Ctrl-C and can crash on a damaged file, so it gets a process
of its own. That imports this folder as a package by itself, because femturing would start MPI.
"""
