"""The polynomials that certificates of formats 1 and 2 refer to. Trusted by `verify`.

Frozen: those files name variables, constraints and terms by number, so neither the order in which
they are written here nor the rounding of a range may change. docs/old-certificates.md states both.
"""
