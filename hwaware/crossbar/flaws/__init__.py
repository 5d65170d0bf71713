"""What makes a cell miss its target: one file a flaw, of the same kind as a user's own."""
