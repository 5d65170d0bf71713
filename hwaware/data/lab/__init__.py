"""What a lab records of its devices, chips and experiments."""
