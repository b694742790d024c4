"""What the benchmarks print."""

import os
import platform
from importlib.metadata import version
from pathlib import Path


def machine(*packages):
    """The processor and the versions, on which every figure depends."""
    info, name = Path("/proc/cpuinfo"), platform.processor()
    if info.exists():
        lines = [line for line in info.read_text().splitlines() if line.startswith("model name")]
        name = lines[0].partition(": ")[2] if lines else name
    versions = ", ".join(f"{p} {version(p)}" for p in ("numpy", "scipy", "pandas", *packages))
    print(f"{name}, {os.cpu_count()} cores; Python {platform.python_version()}, {versions}")


def table(title, frame):
    print(f"\n{title}\n{frame.to_string(float_format='{:.3g}'.format)}", flush=True)
