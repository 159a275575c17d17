import numpy as np
import pandas as pd
import pytest

from cloudrel.errors import InputError
from cloudrel.series import SeriesKey
from cloudrel.series.grid import Grid, Samples
from cloudrel.series.resample import infer_step, panel_from_frame, step_means

T0, MINUTE = pd.Timestamp("2026-02-02", tz="UTC"), pd.Timedelta(minutes=1)


@pytest.mark.parametrize("seed", range(10))
def test_step_means_equal_a_plain_loop(seed):
    random = np.random.default_rng(seed)
    offsets = random.integers(-8, 88, 60) / 4
    values = random.choice([np.nan, np.inf, -1e308, *random.normal(size=12)], 60)
    means, phases = step_means(offsets, values, 20)
    for step in range(20):
        inside = [(value, at - step) for at, value in zip(offsets, values, strict=True) if step <= at < step + 1]
        usable = [pair for pair in inside if abs(pair[0]) < 1e100] or [(np.nan, np.nan)]
        np.testing.assert_allclose([means[step], phases[step]], np.mean(usable, axis=0))


@pytest.mark.parametrize("seconds", [1, 10, 15, 60, 300, 3600, 86400])
@pytest.mark.parametrize("seed", range(3))
def test_the_step_is_found_despite_jitter_gaps_repeats_and_strays(seconds, seed):
    random, series = np.random.default_rng(seed), []
    for every in (1, 1, 1, 5):
        steps = np.arange(0, 300, every)
        steps = steps[random.random(len(steps)) > 0.15]
        times = 1.7e9 + seconds * (steps + random.uniform(-0.1, 0.1, len(steps)))
        times = np.concatenate([times, times[::2], times[::3] + 0.001, [0]])
        series.append(random.permutation(np.round(times * 1e6)))
    assert infer_step(series) == pd.Timedelta(seconds=seconds)


def test_no_step_without_two_times():
    assert infer_step([]) is None
    assert infer_step([np.array([]), np.array([5]), np.array([7, 7])]) is None


def test_a_frame_gives_the_means_that_pandas_resamples():
    random = np.random.default_rng(0)
    times = T0 + pd.to_timedelta(random.integers(0, 3600, 300), "s")
    rows = pd.DataFrame({"ts": times, "metric": random.choice(["b", "a"], 300), "value": random.normal(size=300)})
    panel = panel_from_frame(rows, step=MINUTE)
    expected = rows.pivot_table("value", pd.Grouper(key="ts", freq="min"), "metric").asfreq("min")
    assert (panel.start, panel.keys) == (expected.index[0], (("", "a"), ("", "b")))
    np.testing.assert_allclose(panel.values, expected)
    np.testing.assert_array_equal(panel_from_frame(panel.to_frame(), step=MINUTE).values, panel.values)


def test_a_frame_with_a_time_from_1970_is_refused_not_allocated():
    times = [pd.Timestamp(0, tz="UTC"), *pd.date_range(T0, periods=100, freq="min")]
    with pytest.raises(InputError, match=r"from 1970-01-01 00:00 to 2026-02-02 01:39 UTC.*stray"):
        panel_from_frame(pd.DataFrame({"ts": times, "metric": "cpu", "value": 1.0}))


@pytest.mark.parametrize("times", [[], [T0], [T0, None]], ids=len)
def test_a_frame_needs_two_samples(times):
    with pytest.raises(InputError, match="at least two samples"):
        panel_from_frame(pd.DataFrame({"ts": times, "metric": "cpu", "value": 1.0}))


@pytest.mark.parametrize("seed", range(5))
def test_a_grid_is_the_same_however_it_was_read(seed):
    random = np.random.default_rng(seed)
    offsets = {SeriesKey("", name): random.uniform(*sorted(random.uniform(0, 30, 2)), 20) for name in "abcd"}

    def read(first, last):
        inside = {key: at[(at >= first) & (at < last)] for key, at in offsets.items()}
        found = {key: Samples(at - first, np.sin(at), np.ones(len(at))) for key, at in inside.items() if len(at)}
        return Grid.of("shop", T0 + first * MINUTE, T0 + last * MINUTE, MINUTE, found)

    pieced = Grid.joined("shop", [read(0, 12), read(12, 30)]).between(T0 + 5 * MINUTE, T0 + 20 * MINUTE)
    direct = read(5, 20)
    assert pieced.digest() == direct.digest() != read(5, 21).digest()
    for part in ("keys", "values", "phases", "unusable"):
        np.testing.assert_array_equal(getattr(pieced, part), getattr(direct, part))
