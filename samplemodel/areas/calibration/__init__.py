"""Corrects predictions for what the weighted sample shows to be wrong with them. docs/methods/areas.md derives it."""
