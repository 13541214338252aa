"""The tutorial's commands, run as a reader types them, but in a scratch home on a free port."""

import os
import re
import socket
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

from tests.support.processes import ROOT, Installation

FOLDER = "equipoise-tutorial"
# Stops the tutorial's service, if a command fails before the tutorial does so.
CLEAN_UP = "trap 'kill $(jobs -p) 2> /dev/null || true; wait' EXIT\n"


def steps():
    return re.findall(r"```bash\n(.*?)```", (ROOT / "docs/tutorial.md").read_text(), re.DOTALL)


@contextmanager
def shell(commands, home):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    script = CLEAN_UP + "".join(commands).replace("PORT=8000", f"PORT={port}")
    installation = Installation(home / FOLDER)
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    # Matplotlib would otherwise build its font cache again in the scratch home.
    cache = os.environ.get("XDG_CACHE_HOME", str(Path.home() / ".cache"))
    changed = {"HOME": str(home), "PATH": path, "XDG_CACHE_HOME": cache, "no_proxy": "*"}
    try:
        with subprocess.Popen(
            ["bash", "-euo", "pipefail", "-c", script],
            env=installation.env() | changed,
            cwd=ROOT,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        ) as process:
            yield process
    finally:
        installation.close()
