"""A model on one basis, as the matrices and constraints that the back ends solve."""
