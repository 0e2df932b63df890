"""The table of 64-bit integers through which the compiled functions find everything.

Its header holds the addresses of an affine map from the sampler's coordinates to the model's, of a quadratic that is
added to the density, and of scratch memory for each thread. Then comes a slot (address, shape) for each data array, and
a slot (offset, shape) for each parameter.
"""

from enum import IntEnum


class Header(IntEnum):
    SIZE = 0  # The model's number of coordinates; the sampler may move only the first of them.
    SHARED = 1
    CENTRE = 2
    COLUMNS = 3
    DIAGONAL = 4
    CORRECTED = 5  # How many of the sampler's coordinates the quadratic correction reads.
    SLOPE = 6
    CURVATURE = 7
    WITH_MODEL = 8  # 0 if the quadratic stands for the whole density.
    POOL = 9
    THREADS = 10
    ROOM = 11


HEADER, SLOT = len(Header), 4
# The outputs that a draw consists of. They come before the terms of the likelihood.
DRAWN = ("beta", "variance", "effects")
