"""The back end for data with times: sparse in space, and block tridiagonal in time."""
