"""UFL and tags to affine terms, loads and subdomain blocks."""
