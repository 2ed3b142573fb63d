"""From a polynomial problem and variable sets to a block SDP, and back to a certificate."""
