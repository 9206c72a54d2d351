"""A file for each unit-level model: how it is fitted, and how a population is drawn from it."""
