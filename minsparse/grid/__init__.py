"""Network data and physics. Trusted by `verify`."""
