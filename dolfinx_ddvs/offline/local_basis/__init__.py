"""A localized reduced basis: the decomposed form."""
