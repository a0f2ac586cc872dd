"""Training for nonlinear and time-varying problems: modes, quadrature points and checks."""
