"""What training a DiSNN adds: its recipe, its augmentation of beats and its update."""
