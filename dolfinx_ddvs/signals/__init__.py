"""Functions of time, and the exact response of scalar equations to them."""
