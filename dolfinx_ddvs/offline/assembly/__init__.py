"""Training an assembly: one basis for each kind of part, from solves of small neighbourhoods."""
