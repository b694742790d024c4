"""The simulation study of Wadekar and Soloff. Saves paper_simulation.png.

Needs the extra pdlfdr[examples], for the progress bar.
"""

import argparse
import warnings
from concurrent.futures import ProcessPoolExecutor
from itertools import product

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import pdlfdr
from pdlfdr.simulate import Steps, TwoGroups

try:
    from tqdm import tqdm
except ImportError:
    raise SystemExit('This example needs pdlfdr[examples]: pip install ".[examples]"') from None

SHARES, SHAPES, SIZES = (0.5, 0.75, 0.9), (0.5, 0.95, 1.5), (100, 1000, 10_000, 50_000)
COLOURS = {"p-value": "#E69F00", "q-value": "#009E73", "local FDR": "#0072B2"}
# The paper's table of decay rates: a row for each share, a column for each shape.
PUBLISHED = {
    "p-value": [[0, 0, 0.0001], [0, 0, 0], [0, 0, 0]],
    "q-value": [[0.0235, 0.0652, -0.1026], [0.0023, -0.0057, -0.1288], [-0.0890, -0.2522, -0.4053]],
    "local FDR": [
        [-0.6095, -0.5457, -0.4753],
        [-0.6214, -0.5849, -0.5202],
        [-0.6004, -0.5963, -0.6012],
    ],
}


def mean_regrets(job):
    """Fit on each draw, and integrate the regret on a new test exactly."""
    seed, ((pi0, shape, m), draws) = job
    warnings.simplefilter("ignore", pdlfdr.LfdrWarning)  # a few small draws look filtered by chance
    model, rng, regrets = TwoGroups(pi0, (shape, 2.3)), np.random.default_rng(seed), []
    for _ in range(draws):
        p = np.sort(model.sample(m, rng)["p_value"])
        q = Steps(p, pdlfdr.q_value(p), beyond=pdlfdr.null_proportion(p))
        regrets.append([model.regret(q), model.regret(Steps(p, pdlfdr.local_fdr(p)))])
    return [model.regret(lambda p: p), *np.mean(regrets, axis=0)]


def simulate(draws):
    cells = list(product(SHARES, SHAPES, SIZES))
    with ProcessPoolExecutor() as pool:
        results = pool.map(mean_regrets, enumerate(product(cells, [draws])))
        rows = list(tqdm(results, total=len(cells), unit="cell"))
    return pd.DataFrame(
        rows, pd.MultiIndex.from_tuples(cells, names=["pi0", "shape", "m"]), list(COLOURS)
    )


def print_rates(regret):
    slopes = (
        np.log(regret).groupby(["pi0", "shape"]).agg(lambda y: np.polyfit(np.log(SIZES), y, 1)[0])
    )
    for score, published in PUBLISHED.items():
        table = pd.DataFrame({"ours": slopes[score], "paper": np.ravel(published)})
        table["difference"] = table["ours"] - table["paper"]
        print(f"\nDecay rate of the {score}'s regret\n{table.round(3) + 0}")
        print(f"Largest difference: {table['difference'].abs().max():.3f}")
    print(f"\nRegret of the p-value at pi0 = 0.5, shape 0.5: {regret['p-value'].iloc[0]:.5f}")


def draw(regret):
    figure, axes = plt.subplots(
        3, 3, figsize=(9, 8), sharex=True, sharey=True, layout="constrained"
    )
    for ax, (pi0, shape) in zip(axes.flat, product(SHARES, SHAPES), strict=True):
        for (score, colour), marker in zip(COLOURS.items(), "sDo", strict=True):
            ax.loglog(
                regret.loc[(pi0, shape), score],
                marker=marker,
                markersize=4,
                color=colour,
                label=score,
            )
        ax.set_title(f"π₀ = {pi0}, Beta({shape}, 2.3)", fontsize="medium")
    figure.supxlabel("Number of simulated tests")
    figure.supylabel("Mean Brier regret")
    figure.legend(handles=axes[0, 0].lines, loc="outside upper center", ncols=3, frameon=False)
    figure.savefig("paper_simulation.png", dpi=100)
    print("Saved paper_simulation.png")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="10 draws per cell, not 500")
    regret = simulate(10 if parser.parse_args().quick else 500)
    print_rates(regret)
    draw(regret)
