"""Combs: the harmonics of a cycle, too weak one by one but plain together."""

import numpy as np

MAX_DIVISOR = 8  # the fundamental may be this far below a strong line: a week below a day
MAX_TEETH = 256  # bounds the cost; a week of half hours has 168
TOOTH_GAIN = 4.0  # of a typical tooth over the continuum
RAISED_SHARE = 0.5  # of a comb's teeth; a symmetric cycle lacks every other one
TOOTH_EVIDENCE = 4.0  # nats that one tooth may add, so that a single line makes no comb
COMB_EVIDENCE = 2.0  # nats; twice that if the fundamental is not the line itself
# A line's true frequency may lie this many modes from its knot. High harmonics
# multiply the error, so each is tried.
SHIFTS = np.linspace(-0.7, 0.7, 29)


def find_teeth(
    ratio: np.ndarray, anchors: np.ndarray, lowest: float, top: float, n_records: int
) -> list[int]:
    """Return the raised teeth of the combs through some lines, highest ratio first.

    `ratio` is the periodogram over the fitted spectrum. A comb's fundamental lies
    above the mode `lowest`, and its teeth reach up to the mode `top`.
    """
    one_deviation_up = 1 + 1 / np.sqrt(n_records)
    teeth: set[int] = set()
    as_tooth = _tooth_log_odds(ratio, n_records)
    for anchor in anchors:
        for divisor in range(1, min(MAX_DIVISOR, int(anchor / lowest)) + 1):
            comb = _comb(as_tooth, anchor, divisor, top)
            teeth.update(comb[ratio[comb] > one_deviation_up].tolist())
    return sorted(teeth, key=lambda k: -ratio[k])


def _comb(as_tooth: np.ndarray, anchor: int, divisor: int, top: float) -> np.ndarray:
    """Return the multiples of ``anchor / divisor`` if, together, they stand out."""
    highest = int(top * divisor / anchor + 0.1)  # rounding must not lose a tooth at the top
    orders = np.arange(1, min(highest, MAX_TEETH) + 1)
    # Each divisor has to prove itself on the teeth that it alone adds.
    orders = orders[(np.gcd(orders, divisor) == 1) & (orders != divisor)]
    if not len(orders):
        return orders
    fundamentals = (anchor + SHIFTS) / divisor
    modes = np.minimum(fundamentals[:, None] * orders + 0.5, len(as_tooth) - 1).astype(int)

    # One row for each fundamental, and one column for each length of the comb.
    log_odds = np.cumsum(as_tooth.take(modes), axis=1)
    # The prior is flat in the fundamental, and 1 / (n (n + 1)) for n teeth.
    lengths = np.arange(1, len(orders) + 1)
    log_odds -= np.log(len(fundamentals) * lengths * (lengths + 1))
    best, last = np.unravel_index(log_odds.argmax(), log_odds.shape)
    highest_odds = log_odds[best, last]
    evidence = highest_odds + np.log(np.exp(log_odds - highest_odds).sum())
    stands_out = evidence > COMB_EVIDENCE * min(divisor, 2)
    return modes[best, : last + 1 if stands_out else 0]


def _tooth_log_odds(ratio: np.ndarray, n_records: int) -> np.ndarray:
    """Return the log likelihood of a mode as a tooth, over that as continuum."""
    if_raised = n_records * (ratio * (1 - 1 / (1 + TOOTH_GAIN)) - np.log1p(TOOTH_GAIN))
    return np.log(1 - RAISED_SHARE + RAISED_SHARE * np.exp(np.minimum(if_raised, TOOTH_EVIDENCE)))
