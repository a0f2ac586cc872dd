"""Separated terms to matrices and vectors, subdomain by subdomain."""
