"""Draw the manual's picture: three members of one set, and where the whole set cuts."""

from pathlib import Path

from matplotlib.figure import Figure

import rps_jax
from rps_jax import plot, simulate

study = simulate.two_drugs(per_cell=3, seed=1)
rps = rps_jax.fit(study.table, **study.columns, tau=0.99)
figure = Figure(figsize=(13, 4), layout="constrained")
*members, cuts = figure.subplots(1, 4, width_ratios=[3, 3, 3, 0.9])
for rank, ax in enumerate(members):
    plot.hasse(rps[rank], ax=ax).get_legend().remove()
    ax.set_title(f"Member {rank}: {rps.weights[rank]:.0%} of the set", loc="left")
plot.splits(rps, ax=cuts)
figure.savefig(Path(__file__).with_name("set.png"), dpi=110)
