"""The figure and tables of the tunable-filter paper."""
