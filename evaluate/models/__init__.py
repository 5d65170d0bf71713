"""Other people's networks on a chip."""
