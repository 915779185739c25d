"""The public data of the examples: where each file comes from, and how it is converted."""
