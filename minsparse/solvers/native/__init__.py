"""A structured interior-point method: one dense factor per part, one sparse one for the links."""
