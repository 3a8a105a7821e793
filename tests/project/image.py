"""`make test-image`: build the Dockerfile, and run the manual's commands as two users.

Usage: python -m tests.project.image ENGINE BASE CUDA [BUILD ARGUMENTS ...]
Without a GPU, the commands run without `--gpus all` and with `--backend auto`.
"""

import contextlib
import json
import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import scipy.sparse

import fspd_xp
from tests.support import ROOT, assert_close, run

IMAGE = "fspd-xp-test"
USERS = (1000, 4321)
HAS_GPU = shutil.which("nvidia-smi") is not None


def documented_arguments():
    """What follows the image's name in each `docker run` of the manual."""
    page = (ROOT / "docs/gpu.md").read_text("utf-8").replace("\\\n", "")
    commands = re.findall(r"(?m)^docker run .* fspd-xp (.*)", page)
    assert len(commands) == 2
    return [shlex.split(each if HAS_GPU else each.replace("cupy", "auto")) for each in commands]


@contextlib.contextmanager
def container(engine, options):
    """The start of a command line that runs the image's entry point."""
    if engine != "buildah":
        yield [engine, "run", "--rm", *(["--gpus", "all"] if HAS_GPU else []), *options, IMAGE]
        return
    # Buildah runs a command in a working container, and knows nothing of the entry point.
    settings = json.loads(run("buildah", "inspect", "--type", "image", IMAGE))["OCIv1"]["config"]
    name = run("buildah", "from", "--pull=false", IMAGE).strip()
    try:
        yield ["buildah", "run", *options, name, *settings["Entrypoint"]]
    finally:
        run("buildah", "rm", name)


def main(engine, base, cuda, *build_arguments):
    if not shutil.which(engine):
        sys.exit(f"There is no {engine} here. Set ENGINE to docker, podman or buildah.")
    settings = ["--build-arg", f"BASE={base}", "--build-arg", f"CUDA={cuda}", *build_arguments]
    build = [engine, "build", "-f", "docker/Dockerfile", "-t", IMAGE, *settings, "."]
    subprocess.run(build, check=True, cwd=ROOT)

    x = fspd_xp.simulate.sample("m1", 40, 300)
    # The users' files may be beyond our right to remove.
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        cache = Path(folder, "cache")
        cache.mkdir()
        cache.chmod(0o1777)  # as a new volume, which takes the mode of the image's folder
        for user in USERS:
            data = Path(folder, f"data-{user}")
            data.mkdir()
            data.chmod(0o777)
            np.savetxt(data / "data.csv", x, delimiter=",")
            options = ["--user", f"{user}:{user}", "-v", f"{cache}:/tmp/fspd-xp"]
            with container(engine, [*options, "-v", f"{data}:/data"]) as start:
                for arguments in documented_arguments():
                    print(f"As user {user}: {shlex.join(arguments)}", flush=True)
                    output = run(*start, *arguments)
                    print(output)
                    assert "Permission" not in output and "cannot keep" not in output
            assert_close(scipy.sparse.load_npz(data / "covariance.npz"), fspd_xp.fspd(x).matrix)
            if cuda != "none":
                assert f"cupy-{user}" in os.listdir(cache)
    print(f"{engine} built the image on {base} with CUDA={cuda}, and both users could run it.")


if __name__ == "__main__":
    main(*sys.argv[1:])
