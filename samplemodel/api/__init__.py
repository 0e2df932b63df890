"""`SampleModel` and `Fit`: the records of `model`, with the methods that users call."""
