"""Detection of spikes, gross outliers and stuck sensors.

A *jump* is the change from one observation to the next. A *spike* is a short *run* of values that
leaves the series with a jump and rejoins it with another. A level shift does not rejoin the
series, and a storm rejoins it without a jump, so both are signal.

`OutlierDetector` needs no spectrum, so it can act before the fit that outliers would spoil. It
applies these rules along each axis, in this order. To *spare* a run is to leave it unflagged.

====================  ============================================  ================================
Rule                  Effect                                        Function
====================  ============================================  ================================
1. Gross outlier      flags a value far beyond all others           `gross.is_gross_outlier`
2. Sharp ends         proposes runs between sudden jumps, or gaps   `runs.RunSearch._possible_ends`
3. Distinct ends      a run's first and last values must stand out  `runs._has_distinct_ends`
4. Height             it must be high enough for its length         `runs.RunSearch._is_high_enough`
5. Rejoining          the series must go on where it left off       `runs.RunSearch._rejoins`
6. Isolation          it must not be part of a volatile period      `runs.RunSearch._is_isolated`
7. Duration           it must be brief in time, too                 `runs.RunSearch._is_brief`
8. Level shift        spares what may be a level shift in a gap     `spikes._may_be_level_shift`
9. Recurring pulse    spares a run as high as a regular pulse       `spikes._matches_pulse`
10. Stuck sensor      flags a long run of equal values              `stuck.is_stuck`
====================  ============================================  ================================

Rules 2 to 9 see the series without its local slope or fast cycle (`jumps.detrend`), and use the
thresholds that `calibration` learns. They treat both directions of time alike. A causal fill
cannot wait for a run to end, and uses `spikes.SpikeFinder.find_causally` in place of rules 1 to 9.

Once a series has a fitted model, `confirm_outliers` withdraws some of the flags:

====================  ============================================  ================================
11. Expected values   spares a run that the model finds plausible   `confirmation._is_expected`
12. Better as shift   spares a run that a level shift explains      `confirmation._is_level_shift`
====================  ============================================  ================================

Related columns then check each other. Rule 13, `find_contradictions`, applies rules 1 to 9 to the
difference of two columns, and flags the one that has left its course.
"""

from .confirmation import confirm_outliers
from .contradictions import find_contradictions
from .detector import OutlierDetector
from .gross import GROSS_OUTLIER_FACTOR
from .jumps import JumpScale
from .spikes import MIN_VALUES_FOR_OUTLIERS, SpikeFinder, may_have_spikes

__all__ = [
    "GROSS_OUTLIER_FACTOR",
    "MIN_VALUES_FOR_OUTLIERS",
    "JumpScale",
    "OutlierDetector",
    "SpikeFinder",
    "confirm_outliers",
    "find_contradictions",
    "may_have_spikes",
]
