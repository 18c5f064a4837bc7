"""Rules 2 to 7: the search for runs of values that have the shape of a spike.

Jump ``i`` leads into value ``i``. So ``n`` values have ``n + 1`` jumps, of which the first and
the last have size 0 and count as gaps. An end of a run is *closed* if the jump there is sharp,
and *open* if there is only a gap.
"""

from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np

from .jumps import MIN_GAP_STEPS, MIN_SPIKE_SIGMAS, RECORD_SEPARATION, JumpScale, robust_std

MAX_RUN_LENGTH = 12  # values in a spike; more make a plateau
MIN_SHARP_SIGMAS = 3.2  # the size of a sharp jump, in standard deviations of a jump
NEGLIGIBLE_FRACTION = 0.25  # of a run's height or of a sharp jump; a smaller difference is minor
MIN_MEMBER_FRACTION = 0.15  # of a run's height, by which a value must stand out to belong to it
# The factor on the threshold for a run of several values, and again for an open end.
WEAK_EVIDENCE_FACTOR = 1.5
MAX_MISMATCH_FRACTION = 0.6  # of a closed run's height, by which its two sides may differ
VOLATILITY_WINDOW = 24  # jumps on either side of a run, which give the local scale
VOLATILITY_QUANTILE = 0.75  # of their sizes, from which that scale is estimated


class Spikes(NamedTuple):
    """The result of a search. Both arrays have shape (n_observed,)."""

    heights: np.ndarray  # the signed height of the spike to which a value belongs, or 0
    is_ambiguous: np.ndarray  # whether a gap beside that spike could hide a level shift


class _Runs(NamedTuple):
    """Candidate runs of one length. Arrays of shape (2, n_runs) describe their two ends."""

    length: int
    members: np.ndarray  # (n_runs, length), the indices of the values
    ends: np.ndarray  # (2, n_runs), the indices of the jumps into and out of a run
    sides: np.ndarray  # (2, n_runs), the indices of the values before and after it
    is_closed: np.ndarray  # (2, n_runs)
    is_open: np.ndarray  # (n_runs,), whether either end is open
    borders_gap: np.ndarray  # (n_runs,), whether either end is a gap, open or not
    contains_gap: np.ndarray  # (n_runs,); the trend across a gap has not been removed
    span: np.ndarray  # (n_runs,), the time from one side to the other
    height: np.ndarray  # (n_runs,), the largest deviation from the baseline, with its sign
    swing: np.ndarray  # (n_runs,), the same plus the largest deviation to the other side, unsigned
    stands_out: np.ndarray  # (n_runs, length), whether a value is clearly off the baseline


class RunSearch:
    """Tests each run that has a sharp jump at one end, and a sharp jump or a gap at the other.

    Parameters
    ----------
    times : ndarray of shape (n_observed,)
        In typical steps.
    values : ndarray of shape (n_observed,)
        The detrended observations.
    scale : JumpScale
        The size of their ordinary changes.
    """

    def __init__(self, times: np.ndarray, values: np.ndarray, scale: JumpScale) -> None:
        self.times = times
        self.values = values
        self.scale = scale
        self.steps = np.concatenate([[np.inf], np.diff(times), [np.inf]])
        self.is_gap = self.steps >= MIN_GAP_STEPS
        self.jumps = np.concatenate([[0], np.abs(np.diff(values)), [0]])
        # The size that each jump would have had in one typical step.
        self.unit_jumps = self.jumps.copy()
        self.unit_jumps[self.is_gap] *= scale.jump / scale.change_std(self.steps[self.is_gap])
        min_sigmas = np.where(self.is_gap, MIN_SPIKE_SIGMAS, MIN_SHARP_SIGMAS)
        self.is_sharp = self.unit_jumps > min_sigmas * scale.jump

    def find_spikes(self) -> Spikes:
        """Return the runs that pass all rules.

        The most certain ones, short and closed, are tried first. Each must begin or end with a
        jump above the threshold that no earlier spike explains.
        """
        heights = np.zeros(len(self.values))
        is_ambiguous = np.zeros(len(self.values), bool)
        unexplained = self.unit_jumps > self.scale.threshold
        for allow_open, length in product((False, True), range(1, MAX_RUN_LENGTH + 1)):
            if not unexplained.any():
                break
            may_start, may_stop = self._possible_ends(allow_open)
            is_candidate = may_start[:-length] & may_stop[length:]
            starts = np.flatnonzero(is_candidate & (unexplained[:-length] | unexplained[length:]))
            if not len(starts):
                continue
            runs = self._describe(starts, length)
            run, position = np.nonzero(runs.stands_out & self._is_spike(runs)[:, None])
            members = runs.members[run, position]
            heights[members] = np.copysign(runs.swing, runs.height)[run]
            is_ambiguous[members] = allow_open | (runs.borders_gap[run] & (length > 1))
            unexplained[members] = False
            unexplained[members + 1] = False
        return Spikes(heights, is_ambiguous)

    def _possible_ends(self, allow_open: bool) -> np.ndarray:
        """Rule 2: mark the jumps that may start a run (row 0) and that may stop one (row 1).

        A spike comes and goes at once, unlike a storm. So it starts with a sharp jump that
        follows a quiet one, and stops with a sharp jump that a quiet one follows. With
        `allow_open` a gap will do too, since it may hide that jump.
        """
        if allow_open:
            return self._sudden_jumps | (self.is_gap & ~self.is_sharp)
        return self._sudden_jumps

    @cached_property
    def _sudden_jumps(self) -> np.ndarray:
        """The sharp jumps whose predecessor (row 0) or successor (row 1) is small or a gap."""
        padded = np.pad(np.where(self.is_gap, 0, self.unit_jumps), 1)
        adjacent = np.stack([padded[:-2], padded[2:]])
        max_quiet = np.maximum(NEGLIGIBLE_FRACTION * self.jumps, MIN_SHARP_SIGMAS * self.scale.jump)
        return self.is_sharp & (adjacent < max_quiet)

    def _describe(self, starts: np.ndarray, length: int) -> _Runs:
        """Measure the runs of one length that begin at the values `starts`."""
        times, values = self.times, self.values
        members = starts[:, None] + np.arange(length)
        ends = np.stack([starts, starts + length])
        sides = np.stack([starts - 1, starts + length]).clip(0, len(values) - 1)
        is_closed = self.is_sharp[ends]

        # The baseline runs straight from one side to the other, or level from the closed side.
        anchors = np.where(is_closed, sides, sides[::-1])[..., None]
        start_time, stop_time = times[anchors]
        start_value, stop_value = values[anchors]
        elapsed = times[members] - start_time
        rise = (stop_value - start_value) * elapsed / np.maximum(stop_time - start_time, 1)
        deviations = values[members] - start_value - rise
        height = deviations[np.arange(len(starts)), np.abs(deviations).argmax(axis=1)]
        min_deviation = np.maximum(
            MIN_MEMBER_FRACTION * np.abs(height), MIN_SHARP_SIGMAS * self.scale.jump
        )
        return _Runs(
            length=length,
            members=members,
            ends=ends,
            sides=sides,
            is_closed=is_closed,
            is_open=~is_closed.all(axis=0),
            borders_gap=self.is_gap[ends].any(axis=0),
            contains_gap=self.is_gap[members[:, 1:]].any(axis=1),
            span=np.ptp(times[sides], axis=0),
            height=height,
            swing=deviations.max(axis=1, initial=0) - deviations.min(axis=1, initial=0),
            stands_out=np.abs(deviations) > min_deviation[:, None],
        )

    def _is_spike(self, runs: _Runs) -> np.ndarray:
        """Mark the runs that pass rules 3 to 7."""
        return (
            _has_distinct_ends(runs)
            & self._is_high_enough(runs)
            & self._rejoins(runs)
            & self._is_isolated(runs)
            & self._is_brief(runs)
        )

    def _is_high_enough(self, runs: _Runs) -> np.ndarray:
        """Rule 4: a run must exceed the threshold, and by more if the evidence is weaker.

        An open end shows only one of the two jumps. A run of several values gives the series
        time to wander, so it must also exceed the ordinary change over that time. Both sides of
        the baseline count, as when a meter books a part of one reading with the next.
        """
        n_weaknesses = runs.is_open + int(runs.length > 1)
        min_height = self.scale.threshold * WEAK_EVIDENCE_FACTOR**n_weaknesses
        if runs.length > 1:
            lags = np.minimum(runs.span / 2, runs.length)
            change_std = self.scale.change_std(lags, detrended=~runs.contains_gap)
            min_height = np.maximum(min_height, MIN_SPIKE_SIGMAS * change_std)
        return runs.swing > min_height

    def _rejoins(self, runs: _Runs) -> np.ndarray:
        """Rule 5: after a spike the series goes on where it left off, unlike after a level shift.

        Without the test for a level that goes on, clean real records get about three times as many
        false outliers, and without the comparison with a level shift, over half as many again.

        At the end of a record one side is unknown. There only a single value counts as a spike,
        since several may be a new level.
        """
        height = np.abs(runs.height)
        mismatch = np.ptp(self.values[runs.sides], axis=0)
        is_gapless = ~runs.contains_gap & ~runs.borders_gap
        change_std = self.scale.change_std(runs.span, detrended=is_gapless)

        # The sides differ by an ordinary change, within bounds that are relative to the height.
        max_fraction = np.where(runs.is_open, MAX_MISMATCH_FRACTION + 1, MAX_MISMATCH_FRACTION)
        tolerance = np.clip(
            MIN_SPIKE_SIGMAS * change_std, NEGLIGIBLE_FRACTION * height, height * max_fraction
        )
        sides_agree = mismatch < tolerance

        # A level shift at the closed end would leave only the jump at the open end to chance. In
        # squared standard deviations, the mismatch may exceed that jump by at most 2 ** 2.
        smaller_jump_sigmas = self.unit_jumps[runs.ends].min(axis=0) / self.scale.jump
        beats_shift = ~runs.is_open | (mismatch < change_std * np.hypot(smaller_jump_sigmas, 2))

        # With a minor jump at either end, the run builds up gradually or goes on.
        jumps_twice = self.jumps[runs.ends].min(axis=0) > NEGLIGIBLE_FRACTION * height

        has_both_sides = self.steps[runs.ends].max(axis=0) < RECORD_SEPARATION
        return np.where(has_both_sides, sides_agree & beats_shift & jumps_twice, runs.length == 1)

    def _is_isolated(self, runs: _Runs) -> np.ndarray:
        """Rule 6: a run and its closed ends must also stand out from the jumps nearby.

        In a volatile period, large jumps are signal.
        """
        starts, stops = runs.ends[..., None]
        window = np.arange(VOLATILITY_WINDOW)
        nearby = np.hstack([starts - VOLATILITY_WINDOW + window, stops + 1 + window])
        local_std = robust_std(self.unit_jumps.take(nearby, mode="clip"), VOLATILITY_QUANTILE)
        smallest_closed_jump = np.where(runs.is_closed, self.jumps[runs.ends], np.inf).min(axis=0)
        is_high = runs.swing > MIN_SPIKE_SIGMAS * local_std
        return is_high & (smallest_closed_jump > MIN_SHARP_SIGMAS * local_std)

    def _is_brief(self, runs: _Runs) -> np.ndarray:
        """Rule 7: a run must be short in time. A few values across long gaps are a plateau.

        If long runs counted as spikes, clean real records would get over twice as many false
        outliers.
        """
        duration = np.ptp(self.times[runs.members], axis=1)
        return duration <= MIN_GAP_STEPS * MAX_RUN_LENGTH * self._short_step

    @cached_property
    def _short_step(self) -> float:
        """The lower quartile of the time steps, which many gaps do not inflate."""
        return float(np.quantile(self.steps[self.steps > 0], 0.25, method="lower"))


def _has_distinct_ends(runs: _Runs) -> np.ndarray:
    """Rule 3: the first and the last value must be off the baseline, or the run is a shorter one.

    Values between them may return to the baseline, and are then not flagged.
    """
    return runs.stands_out[:, 0] & runs.stands_out[:, -1]
