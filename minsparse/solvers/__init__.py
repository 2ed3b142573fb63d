"""Solvers for the block SDP. Nothing they return is trusted."""
