"""A chip written out for other tools: cells, SPICE and NIR. The commands use these."""
