"""From annotated ECG to labelled beats."""
