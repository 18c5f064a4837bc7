"""The imputer's fit of a grid: on as many rows as a fill needs, and with places if they differ."""

from dataclasses import replace

import numpy as np

from .._fit.learn import Learner
from .._gp.choice import relaying
from .._gp.gaussian import Gaussian
from .._gp.record import Record
from .._gp.spectrum import SpectrumModel
from .patterns import Patterns
from .places import FEWEST_ROWS, Places, roughness_of
from .standing import standing_frequencies

PLAIN_SHARE = 4  # the plain spectrum is learned from at least one in so many rows, and
ENOUGH = 10**5  # without patterns from so many values; more would not change a fill


def learn_field(learner: Learner, record: Record) -> tuple[SpectrumModel, Places | None]:
    """Return the plain spectrum, and the places if the record is a stack in which they differ."""

    def learn(part: Record) -> SpectrumModel:
        return learner.eased_for(part).learn(part)

    geometry = learner.geometry(record)
    if len(geometry.window) < 2 or not geometry.has_open_ends or record.times is not None:
        return learner.learn(record), None
    values, errors = geometry.stack(record, learner.solver)
    is_stack = len(geometry.window) > 2 and geometry.window[0] >= FEWEST_ROWS
    standing = standing_frequencies(values[0]) if is_stack else ()
    if not standing and not (is_stack and Patterns.learn(values[0], None, ()).spread.power):
        return learn(_fullest(record, ENOUGH)), None

    plain = learn(_fullest(record, 0))
    with relaying():  # an empty relay, so that the model is the same whether or not a fill follows
        filled, converged = Gaussian([plain]).sketch(values, errors)
    patterns = Patterns.learn(values[0], filled[0], standing[1:])
    anomalies, shape = patterns.anomalies(values[0]), record.values.shape
    if plain.constant or not converged or not np.nansum(anomalies**2):
        return learner.learn(record), None
    bars = None if errors is None else (errors / patterns.scale(shape[0])).reshape(shape)
    # The fill rests on these, and they may differ from one season to the next: so take all rows.
    rest = learn(replace(record, values=anomalies.reshape(shape), errors=bars))
    return plain, Places(patterns, rest, roughness_of(patterns, values[0]) + 1e-300)


def _fullest(record: Record, n_values: int) -> Record:
    """Return the fullest run of rows that has a set share of them, and about so many values."""
    n_rows = len(record.values)
    total = np.append(0, np.cumsum(np.sum(~np.isnan(record.values.reshape(n_rows, -1)), axis=1)))
    length = max(FEWEST_ROWS, n_rows // PLAIN_SHARE, n_rows * n_values // max(total[-1], 1))
    if 3 * length > 2 * n_rows:  # which would save too little
        return record
    first = int(np.argmax(total[length:] - total[:-length]))
    return record[first : first + length]
