"""One reader of signals, and each file format behind it."""
