"""Draws of every area's indicator from a unit-level model."""
