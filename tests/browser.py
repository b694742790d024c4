"""Headless Chrome or Chromium, on local files alone."""

import html
import json
import os
import re
import shutil
import subprocess
import tempfile
from pathlib import Path

# On some CI runners Chromium lacks a sandbox and cannot start, while Google Chrome has one.
_NAMES = ("google-chrome", "chromium", "chromium-browser")
BROWSER = next(filter(None, map(shutil.which, _NAMES)), None)
_FLAGS = [
    *("--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
    *("--disable-background-networking", "--disable-component-update", "--hide-scrollbars"),
    *("--allow-file-access-from-files", "--host-resolver-rules=MAP * ~NOTFOUND"),
    *["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0),
]


def run(page, *flags):
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as profile:
        command = [
            BROWSER,
            *_FLAGS,
            f"--user-data-dir={profile}",
            *flags,
            Path(page).resolve().as_uri(),
        ]
        return subprocess.run(command, capture_output=True, check=True, timeout=120).stdout.decode()


def measure(pages, width, expression, *flags):
    """For each page at this width, the value of some JavaScript that reads `page` and `view`."""
    frames = "".join(
        f'<iframe src="{Path(page).as_uri()}" width="{width}" height="900"></iframe>'
        for page in pages
    )
    script = f"""onload = () => setTimeout(() => {{
        const read = (page, view) => {expression};
        const frames = [...document.querySelectorAll("iframe")];
        const found = frames.map(one => read(one.contentDocument, one.contentWindow));
        document.querySelector("pre").textContent = JSON.stringify(found);
    }}, 1000)"""
    with tempfile.TemporaryDirectory() as folder:
        harness = Path(folder, "harness.html")
        harness.write_text(f'<meta charset="utf-8"><pre></pre>{frames}<script>{script}</script>')
        text = run(harness, "--dump-dom", "--virtual-time-budget=5000", *flags)
    return json.loads(html.unescape(re.search(r"<pre>(.*?)</pre>", text, re.S)[1]))
