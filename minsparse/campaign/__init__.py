"""Running many solves, resumably, and keeping their records."""
