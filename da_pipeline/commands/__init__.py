"""One file for each thing that a user can ask, and what several of them share."""
