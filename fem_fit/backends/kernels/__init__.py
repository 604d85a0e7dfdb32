"""The exact kernels of the energies over all of space, for small sets of data."""
