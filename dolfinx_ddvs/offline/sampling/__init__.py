"""The parameters and the inputs that models are trained and checked on."""
