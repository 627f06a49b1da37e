"""Simulated groups that differ in rapid guessing."""

import numpy as np
from scipy.special import expit

import bayes_spfa as bs

THRESHOLD = 4  # seconds


def with_guessers(persons=1500, items=12, *, weak=(1.5, 1.5), seed=0, **truth):
    """Group b guesses more than a, as do persons with a low ``x``, and in each group the weak as ``weak`` says.

    A guesser guesses from a fifth to all of the items, the later ones more, and is then right one time in four.
    """
    frame = bs.simulate(persons, items, seed=seed, **{"relation": "normal", **truth})
    rng, ability = np.random.default_rng([seed, 1]), frame["true_ability"].to_numpy()
    in_b, x = rng.random(persons) < expit(-0.3 * ability), 0.4 * ability + rng.normal(size=persons)
    guesser = rng.random(persons) < expit(
        -2.8 + 1.8 * in_b - np.where(in_b, weak[1], weak[0]) * ability - 0.4 * x
    )
    rates = guesser * rng.uniform(0.2, 1.15, persons)
    guessed = rng.random((persons, items)) < rates[:, None] * np.linspace(0.8, 1.2, items)
    responses, times = (list(frame.filter(regex=f"^{kind}_")) for kind in "yt")
    frame[responses] = np.where(guessed, rng.random(guessed.shape) < 0.25, frame[responses].astype(float))
    frame[times] = np.where(guessed, rng.uniform(1, 3, guessed.shape), frame[times].clip(lower=THRESHOLD))
    return frame.assign(g=np.where(in_b, "b", "a"), x=x, share=guessed.mean(axis=1))
