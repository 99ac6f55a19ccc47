"""What every layer uses: errors, MPI, files and the store of results."""
