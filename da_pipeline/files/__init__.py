"""Finding, fetching and opening the files that users name."""
