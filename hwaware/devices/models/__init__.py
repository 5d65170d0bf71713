"""One file a memristor."""
