"""Opening the members of an ensemble."""
