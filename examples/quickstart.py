"""The README's example, on a simulated literature. Saves report.html in the current folder."""

import pdlfdr

studies = pdlfdr.datasets.simulated_journals(selection_ratio=3).query("field == 'Medicine'")
tests = studies.lfdr.add_p_value(t="t", df="df", null="theoretical")
report = tests.lfdr.report(cluster="article")
print(report, "\n")

# The report has found selective reporting. This is its first remedy.
medicine = tests.lfdr(cluster="article", selection_ratio="auto")
result = medicine.calibrate(alpha=0.2)  # adds local_fdr, q_value and reject to each row
shown = result[["journal", "t", "df", "p_value", "local_fdr", "q_value", "reject"]].head()
print(shown.to_string(float_format="{:.3g}".format), "\n")

# The data are simulated, so the claim can be checked against the truth.
found = result.query("reject")
print(
    f"Among {len(found):,} discoveries, the stated share of true nulls is "
    f"{found['local_fdr'].mean():.3f}, and the real one {found['is_null'].mean():.3f}."
)

report.to_html("report.html")
print("Saved report.html")
