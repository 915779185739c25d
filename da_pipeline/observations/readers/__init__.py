"""One reader for each format of observations. Each gives sheets."""
