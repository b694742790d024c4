"""The main chain, on a simulated literature. Saves overview.png in the current folder."""

import pdlfdr

studies = pdlfdr.datasets.simulated_journals()
result = studies.lfdr.add_p_value(t="t", df="df", null="theoretical").lfdr.calibrate(
    by="journal", alpha=0.2
)
shown = result[["journal", "t", "df", "p_value", "local_fdr", "q_value", "reject"]].head()
print(shown.to_string(float_format="{:.3g}".format), "\n")

summary = result.lfdr.summary(by="journal")
columns = ["journal", "n_tests", "pi0", "n_discoveries", "local_fdr_at_significance"]
print(summary[columns].round(2).to_string(index=False), "\n")

# The data are simulated, so the claim can be checked against the truth.
found = result.query("reject")
print(
    f"Among {len(found):,} discoveries, the stated share of true nulls is "
    f"{found['local_fdr'].mean():.3f}, and the real one {found['is_null'].mean():.3f}."
)

figure = result.lfdr.plot.overview(confidence=0.95)
figure.suptitle("A simulated literature")
figure.savefig("overview.png", dpi=110)
print("Saved overview.png")
