"""Whether sources move. A moving one is first found as a row of still ones, which a path then competes with."""

from dataclasses import replace

import numpy as np

from .fixes import Scanner
from .short_time import ShortTime
from .tracks import Track, pruned, rivals_of
from .trajectory import FASTEST, Trajectory

_LONGEST_PAUSE = 48  # frames
_MARGIN = 4  # frames, by which a path reaches beyond the still sources that suggest it
_MOST_OTHERS = 2  # tracks that a brief other sound gives
_VEER = 0.5  # of the way that a source goes unheard: how far from a straight line it may end
_FEWEST_FRAMES = 8
_MOST_STEPS = 12
_WANDER = 0.05  # of its evidence: what a path may gain on a still source by following its echoes
_STRAY = 0.03  # crossings, by which the place of a single frame may err


def with_motion(model: ShortTime, scanner: Scanner, tracks: list[Track], price: float) -> list[Track]:
    """The tracks, with those that one path explains better replaced by it."""
    while len(row := _straightest_row(model, scanner, tracks)) > 1:
        if (better := _with_path(model, scanner, tracks, row, price)) is None:
            break
        tracks = better
    for track in pruned(tracks, price):
        if track.path is None and any(track is other for other in tracks):
            tracks = _with_path(model, scanner, tracks, [track], price) or tracks
    return tracks


def _straightest_row(model: ShortTime, scanner: Scanner, tracks: list[Track]) -> list[Track]:
    """The longest sequence of still tracks, each near the line between its neighbours, by dynamic programming."""
    still = sorted((one for one in tracks if one.path is None), key=_peak)
    if len(still) < 2:
        return still
    times = np.array([_peak(one) for one in still])
    lags = np.concatenate([one.lags - one.lags.mean() for one in still])
    gaps = times - times[:, None]
    distances = np.std(lags - lags[:, None], axis=-1)
    stray = _STRAY * scanner.crossing
    is_reached = (gaps > 0) & (gaps <= _LONGEST_PAUSE) & (distances < FASTEST * model.hop * gaps + stray)
    # A row that ends with tracks j and k has the score[j, k], and comes from the track before[j, k].
    score = np.where(is_reached, 1 - distances / scanner.crossing, -np.inf)
    before = np.full(score.shape, -1)
    for middle in range(1, len(still) - 1):
        shares = gaps[:middle, middle, None] / gaps[:middle].clip(1e-9)
        between = lags[:middle, None] + shares[..., None] * (lags - lags[:middle, None])
        bends = np.std(between - lags[middle], axis=-1) / (stray + 0.2 * distances[:middle])
        longer = np.where(is_reached[middle], score[:middle, middle, None] + 1 - np.square(bends), -np.inf)
        before[middle] = np.where(longer.max(0) > score[middle], longer.argmax(0), -1)
        score[middle] = np.maximum(score[middle], longer.max(0))
    if not is_reached.any():
        return []
    row = list(np.unravel_index(score.argmax(), score.shape))
    while before[row[0], row[1]] >= 0:
        row.insert(0, before[row[0], row[1]])
    return [still[index] for index in row]


def _peak(track: Track) -> float:
    """The frame about which it is most evident."""
    frames = np.arange(len(track.evidence))
    weights = track.evidence.clip(0) ** 2 * (np.abs(frames - track.evidence.argmax()) < _LONGEST_PAUSE)
    return float(frames @ weights / weights.sum())


def _with_path(
    model: ShortTime, scanner: Scanner, tracks: list[Track], row: list[Track], price: float
) -> list[Track] | None:
    """The tracks with a path through this row of them; None unless the judge prefers that."""
    row = _without_other_sounds(row, _STRAY * scanner.crossing)
    led = np.unique(np.concatenate([one.leads(rivals_of(one, tracks) / 2) for one in row]))
    if not len(led) or np.ptp(led) + 1 < _FEWEST_FRAMES or len(led) < _FEWEST_FRAMES / 2:
        return None
    frames = np.arange(max(led.min() - _MARGIN, 0), min(led.max() + _MARGIN + 1, model.frames))
    times = np.array([_peak(one) for one in row])
    path = Trajectory.through(scanner.paths, frames, model.hop, times, np.array([one.trial[:3] for one in row]))
    if len(row) == 1:
        path = replace(path, lateness=row[0].lags[0] - scanner.paths.times(row[0].trial))
    for _ in range(3 * (len(row) > 2)):
        path = _towards(path, row, times, scanner.crossing)
    rivals = np.max([np.zeros(model.frames), *(one.evidence for one in tracks if one.path is not None)], axis=0)
    if (moving := _climbed(model, path, rivals[frames], is_slow=len(row) <= 2)) is None:
        return None
    # The row's own members, and stray places of single frames, are left with nothing to explain.
    kept = [moving, *(one for one in tracks if one.is_real(rivals_of(one, [moving]), price))]
    gain = _total(kept, price) - _total(tracks, price)
    return kept if gain > _WANDER * moving.evidence.clip(0).sum() + price else None


def _without_other_sounds(row: list[Track], stray: float) -> list[Track]:
    """Without a track or two at its ends that the rest was not heading for. Any path could be bent to reach them."""
    for _ in range(2):  # from each end
        for count in range(min(_MOST_OTHERS, len(row) - 2), 0, -1):
            end, first, *rest = row[count - 1 :]
            pause = _peak(first) - _peak(end)
            later = next((one for one in rest if abs(_peak(one) - _peak(first)) >= max(abs(pause), _MARGIN)), rest[-1])
            travel = (later.lags - first.lags) * pause / (_peak(later) - _peak(first))
            if np.std(end.lags + travel - first.lags) > _VEER * np.std(travel) + stray:
                row = row[count:]
                break
        row = row[::-1]
    return row


def _towards(path: Trajectory, row: list[Track], times: np.ndarray, crossing: float) -> Trajectory:
    """A step towards the lags of the row, each at its own time."""
    sensors = len(path.lateness)
    gradients = np.zeros((len(path.frames), sensors))
    curvatures = np.zeros((len(path.frames), sensors, sensors))
    precision = (np.eye(sensors) - 1 / sensors) / (_STRAY * crossing) ** 2
    for track, frame in zip(
        row, (times - path.frames[0]).round().astype(int).clip(0, len(path.frames) - 1), strict=True
    ):
        gradients[frame] += precision @ (track.lags[0] - path.lags[frame])
        curvatures[frame] += precision
    return replace(path.stepped(gradients, curvatures), lateness=path.lateness, timing=path.timing)


def _climbed(model: ShortTime, path: Trajectory, rivals: np.ndarray, is_slow: bool) -> Track | None:
    """The path at the top of its evidence. Bands in which it is still out of phase count as silent.

    Args:
        rivals: In each of its frames, the evidence of other moving sources, which would pull it their way.
        is_slow: Whether the lags hardly change within a frame. A first step that gains nothing then ends the climb.
    """
    frames = path.frames
    history = []
    for _ in range(_MOST_STEPS):
        stretched = model if is_slow else model.stretched(path.rates, frames)
        evidence = stretched.evidence(path.lags, frames)
        history.append(evidence.clip(0).sum())
        if is_slow and len(history) == 2 and history[1] < (1 + _WANDER / 2) * history[0]:
            return None
        if len(history) > 2 and history[-1] < 1.01 * history[-3]:
            break
        scores = stretched.scores(path.lags, frames)
        is_own = evidence > rivals
        path = path.stepped(scores.by_frame * is_own[:, None], scores.curvature * is_own[:, None, None])
    weights = evidence.clip(1e-9)
    # What shifts no phase is no motion, however well it follows the echoes.
    if (
        np.sqrt(np.average(np.var(path.lags - np.average(path.lags, 0, weights), axis=1), 0, weights))
        < scores.period / 32
    ):
        return None
    ends = (frames[0], model.frames - 1 - frames[-1])
    middle = path.trials(frames[len(frames) // 2, None])[0]
    return Track(middle, np.pad(path.lags, (ends, (0, 0)), mode="edge"), np.pad(evidence, ends), path)


def _total(tracks: list[Track], price: float) -> float:
    """The log likelihood with each frame led by the best of them, less the price of their parameters."""
    parameters = sum(3 if one.path is None else one.path.freedom for one in tracks)
    return float(np.max([one.evidence for one in tracks], axis=0).clip(0).sum() - price * parameters / 3)
