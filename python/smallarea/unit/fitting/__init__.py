"""The mathematics of the longer fits. It knows nothing of the census."""
