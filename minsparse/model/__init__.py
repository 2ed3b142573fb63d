"""The grid as a polynomial problem. Trusted by `verify`."""
