"""Finding the beats of an ECG that has no annotations."""
