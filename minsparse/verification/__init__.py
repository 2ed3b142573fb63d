"""A grid's certificate, checked against its case. Trusted by `verify`."""
