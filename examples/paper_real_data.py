"""The real-data figures of Wadekar and Soloff, and then each field and journal on its own.

The data are those of Szucs and Ioannidis (2017), PLoS Biology 15(3) e2000797. Needs the extra
pdlfdr[datasets]. Saves real_data_pooled.png, real_data_fields.png and real_data_journals.png.
"""

import matplotlib.pyplot as plt
import pandas as pd

import pdlfdr

ARTICLE = ["journal", "article"]  # articles are numbered within journals
studies = pdlfdr.datasets.szucs_ioannidis().lfdr.add_p_value(t="t", df="df")


def save(figure, name):
    figure.supxlabel("Data: Szucs and Ioannidis (2017)", x=0.99, ha="right", fontsize="small")
    figure.savefig(f"real_data_{name}.png", dpi=110)
    print(f"Saved real_data_{name}.png")


figure, axes = plt.subplots(1, 3, figsize=(13, 4.2), layout="constrained")
studies.lfdr.plot.hist(ax=axes[0]).set_title("The p-values")
studies.lfdr.plot.reliability(ax=axes[1]).set_title("Reliability, in 10 bins")
studies.lfdr.plot.reliability(ax=axes[2], bandwidth=0.1).set_title("Reliability, bandwidth 0.1")
save(figure, "pooled")
print(studies.lfdr.evaluate().round(3).to_string(index=False), "\n")

save(studies.lfdr.plot.overview(by="field", cluster=ARTICLE), "fields")

figure, axes = plt.subplots(1, 2, figsize=(14, 6), layout="constrained")
for ax, column in zip(axes, ["pi0", "local_fdr_at_significance"], strict=True):
    studies.lfdr.plot.groups(by="journal", column=column, cluster=ARTICLE, ax=ax)
save(figure, "journals")

columns = ["n_tests", "pi0", "pi0_lower", "pi0_upper", "fdr_significant"]
columns += [f"local_fdr_at_significance{end}" for end in ("", "_lower", "_upper")]
for by in ("field", "journal"):
    table = studies.lfdr.summary(by=by, cluster=ARTICLE, confidence=0.95).set_index(by)
    shown = table[columns].rename(
        columns=lambda name: name.replace("local_fdr_at_significance", "at_05")
    )
    print(shown.round(3).assign(step=table["notes"].str.contains("at p = .05")).to_string(), "\n")

# The method takes null p-values to be uniform. A step in density at .05 says that reporting
# depends on significance, so nulls are scarcer above .05 than below it, and pi0 comes out too low.
counts = [studies["p_value"].between(low, low + 0.01).sum() for low in (0.04, 0.05)]
print(f"There are {counts[0]} p-values in [.04, .05] and {counts[1]} in [.05, .06].")
readings = {
    "every result equally likely to be reported": studies.lfdr.fit(),
    "significant results only": studies.lfdr.fit(selected_below=0.05),
}
at = [0.001, 0.01, 0.05]
print("The local FDR under two readings, by p-value:")
print(pd.DataFrame({name: fit(at) for name, fit in readings.items()}, at).T.round(3))
print(
    "The first is too low if null results went unreported. The second does not depend on that, "
    "but is too high:\nit takes every just significant result for a null. Journals also differ in "
    "what they report, so do not rank them by these numbers."
)
