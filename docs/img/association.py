"""Draws association.png, the README's figure. Run it from the repository's root."""

from pathlib import Path

from matplotlib.figure import Figure

import bayes_spfa as bs

data = bs.read_data(bs.simulate(3000, 8), responses="y_*", times="t_*")
fit = bs.Model(data).fit().laplace()
figure = Figure()
ax = bs.plots.latent_density(fit, ax=figure)
ax.set_title(f"Simulated data, 3,000 persons: {ax.get_title()}", fontsize=10)
figure.savefig(Path(__file__).with_suffix(".png"), dpi=105)
