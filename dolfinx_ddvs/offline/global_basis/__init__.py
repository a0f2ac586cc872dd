"""One reduced basis for the whole domain: the compact form."""
