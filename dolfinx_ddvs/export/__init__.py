"""Taking a model elsewhere: a state space, and files for MATLAB, SPICE and FMI. No FEniCSx."""
