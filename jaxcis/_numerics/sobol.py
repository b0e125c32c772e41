"""The first 512 Sobol points in 32 dimensions, equal to SciPy's.

Importing `scipy.stats` for them would add most of a second to every command.
"""

import numpy as np

DIMS = 32
_BITS = 9
# The direction numbers of Joe and Kuo (2008): for each bit in turn, one for each dimension.
_DIRECTIONS = """
1 1 1 1 1 1 1 1 1 1 1 1 1 1 1 1 1 1 1 1 1 1 1 1 1 1 1 1 1 1 1 1
1 3 3 3 1 1 3 1 1 1 1 1 3 3 1 3 1 3 1 3 3 1 3 3 3 1 3 1 3 1 3 3
1 5 3 1 1 3 5 5 5 7 5 1 5 3 1 1 1 1 5 7 7 3 5 1 1 5 5 7 7 3 5 7
1 15 9 5 11 3 13 5 5 11 1 3 5 9 15 13 15 15 5 11 13 13 9 13 5 11 3 13 5 9 13 3
1 17 29 31 31 25 11 17 5 19 1 11 31 7 21 27 7 13 19 23 13 7 1 9 27 19 3 1 13 25 23 13
1 51 23 29 55 9 37 9 53 37 27 43 35 49 21 49 5 25 61 15 15 35 25 35 61 41 13 19 19 29 1 59
1 85 71 81 61 43 31 9 53 69 79 75 113 33 77 35 123 27 87 103 69 63 53 107 31 61 69 1 59 41 55 17
1 255 197 147 157 251 227 45 113 91 35 43 51 163 157 133 103 109 187 65 81 113 137 57 149 213
157 181 247 3 151 43
1 257 209 433 181 449 381 237 113 103 175 425 31 483 61 331 287 131 463 67 339 401 331 427 287 5
207 109 109 471 485 109
"""


def points() -> np.ndarray:
    """(512, 32) coordinates as 32-bit fractions."""
    directions = np.array(_DIRECTIONS.split(), np.uint32).reshape(_BITS, DIMS)
    found = np.zeros((1, DIMS), np.uint32)
    for bit, direction in enumerate(directions):
        found = np.concatenate([found, found[::-1] ^ (direction << (31 - bit))])
    return found
