"""The exact discrete Gaussian of Canonne, Kamath and Steinke (2020), for a site without OpenDP.

OpenDP's library alone is most of the size of a small install. These are the paper's three
algorithms, in whole numbers: nothing is rounded, and every random bit is the system's.
"""

from secrets import randbelow


def discrete_gaussian(scale: int) -> int:
    """The integer k has a chance in proportion to exp(−k² / 2·scale²)."""
    variance, spread = scale * scale, scale + 1
    while True:
        k = _discrete_laplace(spread)
        # (|k| − variance/spread)² / (2·variance), over one denominator.
        if _exp_coin((abs(k) * spread - variance) ** 2, 2 * variance * spread * spread):
            return k


def _discrete_laplace(spread: int) -> int:
    """The integer k has a chance in proportion to exp(−|k| / spread)."""
    while True:
        size = randbelow(spread)
        if not _exp_coin(size, spread):
            continue
        while _exp_coin(1, 1):
            size += spread
        if randbelow(2):
            return size
        if size:  # Zero has no sign, and would come twice as often.
            return -size


def _exp_coin(numerator: int, denominator: int) -> bool:
    """True with the chance exp(−numerator / denominator)."""
    while numerator > denominator:
        if not _exp_coin(1, 1):
            return False
        numerator -= denominator
    # For x ≤ 1, the k-th toss wins with the chance x/k. The first loss is at an odd k with the
    # chance 1 − x + x²/2! − ...
    toss = 1
    while randbelow(denominator * toss) < numerator:
        toss += 1
    return toss % 2 == 1
