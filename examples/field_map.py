"""Where is there a trend? A map of the local FDR on a simulated field. Saves field_map.png."""

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from scipy.ndimage import gaussian_filter

import pdlfdr

# Forty years of smooth noise on a grid, with a trend in two patches and an island without data.
grid = xr.Dataset(
    coords={
        "year": np.arange(1985, 2025),
        "lat": np.arange(-44, 45, 2),
        "lon": np.arange(0, 180, 2),
    }
)
time = grid["year"] - grid["year"].mean()


def patch(lat, lon, radius):
    return (1 - ((grid["lat"] - lat) ** 2 + (grid["lon"] - lon) ** 2) / radius**2).clip(min=0)


trend = 0.07 * patch(12, 45, 28) - 0.045 * patch(-15, 130, 25)
noise = gaussian_filter(np.random.default_rng(0).normal(size=tuple(grid.sizes.values())), (0, 1, 1))
noise /= noise.std()
values = (trend * time + xr.DataArray(noise, grid.coords, tuple(grid.sizes))).where(
    patch(25, 110, 12) == 0
)

slope = xr.dot(values, time) / (time**2).sum()
residual = (values - slope * time).std("year", ddof=2, skipna=False)
field = xr.Dataset({"slope": slope, "se": residual / np.sqrt((time**2).sum())})

field = pdlfdr.add_p_value(field, estimate="slope", se="se", df=38)
# Neighbours share their noise, and each cell counts by its area.
chain = field.lfdr(cluster="auto", weights=np.cos(np.deg2rad(field["lat"])))
print(chain.summary())
field = chain.calibrate(alpha=0.2)

figure, ax = plt.subplots(figsize=(9, 4.4), layout="constrained")
field["local_fdr"].plot(ax=ax, x="lon", y="lat", vmin=0, vmax=1, cmap="Blues_r")
found = field.to_dataframe().query("reject").reset_index()
ax.scatter(found["lon"], found["lat"], 4, color="white")
ax.set(title="Simulated trends. Dots: local FDR ≤ 0.2. Grey: no data", facecolor="0.6")
ax.set(xlabel="Longitude", ylabel="Latitude", aspect="equal")
figure.savefig("field_map.png", dpi=110)
print("Saved field_map.png")
