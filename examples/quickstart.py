"""The README's chain, on a simulated literature. Saves overview.png in the current folder."""

import pdlfdr

studies = pdlfdr.datasets.simulated_journals().query("field == 'Medicine'")
tests = studies.lfdr.add_p_value(t="t", df="df", null="theoretical")

fit = tests.lfdr(cluster="article", alpha=0.2, confidence=0.95)  # the options, said once
result = fit.calibrate()  # adds local_fdr, q_value and reject to each row
figure = fit.plot.overview()

shown = result[["journal", "t", "df", "p_value", "local_fdr", "q_value", "reject"]].head()
print(shown.to_string(float_format="{:.3g}".format), "\n")
print(fit.fit(), "\n")

# The data are simulated, so the claim can be checked against the truth.
found = result.query("reject")
print(
    f"Among {len(found):,} discoveries, the stated share of true nulls is "
    f"{found['local_fdr'].mean():.3f}, and the real one {found['is_null'].mean():.3f}."
)

figure.savefig("overview.png", dpi=110)
print("Saved overview.png")
