"""The real-data figures of Wadekar and Soloff, how much selective reporting matters to
them, and how many of the results would replicate.

The data are those of Szucs and Ioannidis (2017), PLoS Biology 15(3) e2000797. Needs the extra
pdlfdr[datasets]. Saves real_data_pooled.png, real_data_selection.png, real_data_fields.png
and real_data_journals.png.
"""

import warnings

import matplotlib.pyplot as plt
import pandas as pd

import pdlfdr

ARTICLE = ["journal", "article"]  # articles are numbered within journals
READINGS = {
    "face value": {},
    "corrected": {"selection_ratio": "auto"},
    "significant only": {"selected_below": 0.05},
}
studies = pdlfdr.datasets.szucs_ioannidis().lfdr.add_p_value(t="t", df="df", null="theoretical")
articles = studies.lfdr(cluster=ARTICLE)
# Face value is shown on purpose, and these warnings are about it.
warnings.simplefilter("ignore", pdlfdr.StepWarning)
warnings.simplefilter("ignore", pdlfdr.TailWarning)


def save(figure, name):
    figure.supxlabel("Data: Szucs and Ioannidis (2017)", x=0.99, ha="right", fontsize="small")
    figure.savefig(f"real_data_{name}.png", dpi=110)
    print(f"Saved real_data_{name}.png")


figure, axes = plt.subplots(1, 3, figsize=(13, 4.2), layout="constrained")
studies.lfdr.plot.hist(ax=axes[0]).set_title("The p-values")
studies.lfdr.plot.reliability(ax=axes[1], bins=10).set_title("Reliability, in 10 bins")
studies.lfdr.plot.reliability(ax=axes[2], bandwidth=0.1).set_title("Reliability, bandwidth 0.1")
save(figure, "pooled")
print(studies.lfdr.evaluate().round(3).to_string(index=False), "\n")

counts = [studies["p_value"].between(low, low + 0.01).sum() for low in (0.04, 0.05)]
print(f"There are {counts[0]} p-values in [.04, .05] and {counts[1]} in [.05, .06].")
fits = {name: articles.fit(**reading) for name, reading in READINGS.items()}
print(fits["corrected"].summary().filter(like="selection").round(2).to_string(index=False), "\n")
at = [0.001, 0.01, 0.05]
pooled = pd.DataFrame(
    {name: fit(at) for name, fit in fits.items()}, [f"local FDR at {p}" for p in at]
).T
pooled["nulls among significant"] = [
    fit.summary()["fdr_significant"].item() for fit in fits.values()
]
print(pooled.round(3).to_string(), "\n")
fields = articles(by="field", selection_ratio="auto", confidence=0.95)
columns = ["field", "selection_ratio", "fdr_significant", "cautious_fdr"]
print(fields.summary()[columns].round(3).to_string(index=False), "\n")
save(fields.plot.selection()[0].figure, "selection")
save(fields.plot.sensitivity()[0].figure, "fields")

for name, reading in READINGS.items():
    table = articles.replicability(
        t="t", df="df", by="field", signed=False, null="theoretical", **reading
    )
    columns = ["field", "sign_error_rate", "exaggeration", "replication_rate", "mean_power"]
    print(f"Would the significant results replicate? Reading: {name}")
    print(table[columns].round(2).to_string(index=False), "\n")
# Most journals are too small to show their own selection, so the ratios are partially pooled.
READINGS["corrected"]["shrink"] = True
tables = {
    name: articles.summary(by="journal", confidence=0.95, **reading).set_index("journal")
    for name, reading in READINGS.items()
}
shares = pd.DataFrame(
    {name: table["fdr_significant"] for name, table in tables.items()}
).sort_values("corrected")
print("The share of true nulls among significant results:")
print(shares.assign(ratio=tables["corrected"]["selection_ratio"]).round(3).to_string(), "\n")

figure, ax = plt.subplots(figsize=(8, 7), layout="constrained")
styles = zip(
    tables.items(), (-0.22, 0, 0.22), ("#E69F00", "#0072B2", "#777777"), "soD", strict=True
)
for (name, table), offset, colour, marker in styles:
    value, lower, upper = (
        table.loc[shares.index, f"fdr_significant{end}"] for end in ("", "_lower", "_upper")
    )
    y = pd.RangeIndex(len(shares)) + offset
    ax.errorbar(
        value,
        y,
        xerr=[value - lower, upper - value],
        fmt=marker,
        ms=4,
        lw=1,
        color=colour,
        label=name,
    )
ax.set_yticks(range(len(shares)), shares.index)
ax.set(xscale="log", xlabel="Share of true nulls among p ≤ .05, with 95% interval")
figure.legend(loc="outside upper center", ncols=3, frameon=False)
save(figure, "journals")

print("Which journals select more or less than the others? Ratios are compared as logarithms.")
ratios = articles.differences(by="journal", column="selection_ratio")
print(ratios.drop(columns="notes").sort_values("p_value").head(3).round(2).to_string(index=False))

print(
    "\nFace value is too low if null results went unreported. Significant results alone err high, "
    "because that reading\nassumes that every just significant result is null. The correction sees "
    "only selection that sets in near p = .05.\nIt cannot see a preference that grows slowly with "
    "|z|, and it does not undo p-hacking."
)
