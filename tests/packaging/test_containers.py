"""What can be checked of the container files without a container engine."""

import json
import re
import subprocess
import sys

import yaml

from tests.support.processes import ROOT

DOCKERFILE = (ROOT / "Dockerfile").read_text()
COMPOSE = yaml.safe_load((ROOT / "docker-compose.yml").read_text())


def test_the_images_command_serves_and_its_health_check_tells_the_truth(installation):
    check, command = (json.loads(each) for each in re.findall(r"CMD (\[.*\])", DOCKERFILE))
    on_loopback = [{"0.0.0.0": "127.0.0.1", "8000": "0"}.get(word, word) for word in command[1:]]
    service = installation.start(*on_loopback)
    port = service.expect(r"serving at http://127.0.0.1:(\d+)")[1]

    def health():
        script = check[2].replace("8000", port)
        return subprocess.run([sys.executable, "-c", script], capture_output=True).returncode

    assert health() == 0
    assert service.stop() == 0
    assert health() == 1


def test_the_image_is_not_root_and_copies_only_what_exists_and_is_let_in():
    assert re.search(r"^USER [1-9]", DOCKERFILE, re.MULTILINE)
    let_in = (ROOT / ".dockerignore").read_text().split()
    for line in re.findall(r"^COPY (?!--from)(.*)", DOCKERFILE, re.MULTILINE):
        for source in line.split()[:-1]:
            assert (ROOT / source).exists()
            assert f"!{source}" in let_in


def test_compose_has_no_default_secret_and_keeps_its_data():
    services = COMPOSE["services"].values()
    secrets = [v for s in services for k, v in s["environment"].items() if re.search("PASS|KEY", k)]
    assert len(secrets) == 3
    assert all(re.fullmatch(r"\$\{\w+:\?.*\}", secret) for secret in secrets)
    assert {v.split(":")[0] for s in services for v in s["volumes"]} == set(COMPOSE["volumes"])
    assert [port for s in services for port in s.get("ports", [])] == ["127.0.0.1:8000:8000"]
