"""Full-order solves, through PETSc."""
