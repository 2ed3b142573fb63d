"""Campaigns of solves, and the tables and figures made from their records."""
