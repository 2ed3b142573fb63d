"""Everything that knows about power grids, from the network to its polynomial problem."""
