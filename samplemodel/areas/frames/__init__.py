"""Reads the population to be predicted: a frame of clusters, or a census of units."""
