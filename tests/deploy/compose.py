"""Runs `docker compose` on the checkout, under a project name and ports of its own."""

import json
import secrets
import shutil
import subprocess
from pathlib import Path

import pytest

from harness.cell import clean_environment

ROOT = Path(__file__).parents[2]
_DEVELOPERS_OWN = {"HOST_ADDRESS", "MODEL", "COMPOSE_FILE"}


def require_docker(*check):
    if not shutil.which("docker") or subprocess.run(["docker", *check], capture_output=True).returncode:
        pytest.skip(f"`docker {' '.join(check)}` fails here")


class Compose:
    def __init__(self, *files, **settings):
        require_docker("compose", "version")
        self._command = ["docker", "compose", "--env-file", "/dev/null", "-p", f"test-{secrets.token_hex(4)}"]
        self._command += [f"--file={file}" for file in ("docker-compose.yml", *files)]
        inherited = {key: value for key, value in clean_environment().items() if key not in _DEVELOPERS_OWN}
        self._environment = inherited | {key: str(value) for key, value in settings.items()}

    def __call__(self, *arguments):
        command = [*self._command, *arguments]
        done = subprocess.run(
            command, cwd=ROOT, env=self._environment, capture_output=True, text=True, timeout=900
        )
        assert done.returncode == 0, f"{' '.join(arguments)} failed:\n{done.stdout}\n{done.stderr}"
        return done.stdout

    def services(self):
        """The files as Compose reads them."""
        return json.loads(self("config", "--format", "json"))["services"]

    def containers(self):
        """`docker inspect` of each service's container."""
        found = json.loads(subprocess.check_output(["docker", "inspect", *self("ps", "-aq").split()]))
        return {each["Config"]["Labels"]["com.docker.compose.service"]: each for each in found}
