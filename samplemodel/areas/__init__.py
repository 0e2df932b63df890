"""Predictions for small areas, and the direct estimates beside them."""
