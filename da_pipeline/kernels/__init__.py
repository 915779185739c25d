"""Arrays in, arrays out: tapers, neighbour search and the local solves."""
