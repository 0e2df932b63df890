"""`small_areas`: it chooses a model, predicts every indicator from one set of draws, and reports them."""
