"""A dataset and an energy on one basis, as the matrices that the solvers take."""
