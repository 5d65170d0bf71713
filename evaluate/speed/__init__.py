"""Time and memory. Run each alone, on an idle machine."""
