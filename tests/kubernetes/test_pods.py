"""The shipped manifests and image. `cargo xtask kubernetes` builds the image and runs this."""

import json
import os
from pathlib import Path

import pytest
from cluster import Cluster, Pod, podman, run, wait_for

ROOT = Path(__file__).parents[2]
MANIFESTS = ROOT / "deploy/kubernetes"


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    cluster = Cluster(tmp_path_factory.mktemp("cluster"))
    try:
        cluster.start()
        make_secrets(cluster)
        for manifest in MANIFESTS.iterdir():
            cluster.kubectl("apply", "--validate=strict", "--warnings-as-errors", "-f", manifest)
        yield cluster
    finally:
        for name in podman("ps", "--all", "--format={{.Names}}").split():
            print(name, run("sh", "-c", f"$PODMAN logs --tail 20 {name} 2>&1"))
        cluster.stop()


def make_secrets(cluster):
    """Runs the manual's own commands."""
    page = (ROOT / "docs/operate/kubernetes.md").read_text()
    [script] = [block for block in page.split("```")[1::2] if "create secret" in block]
    wsmp = os.environ["WSMP_BIN"]
    functions = f'wsmp() {{ {wsmp} "$@"; }}; kubectl() {{ command kubectl {" ".join(cluster.flags)} "$@"; }}'
    run("sh", "-ec", f"cd {cluster.folder}; {functions}{script.removeprefix('sh')}")


def enforce(cluster, level):
    cluster.kubectl(
        "label", "--overwrite", "namespace/default", f"pod-security.kubernetes.io/enforce={level}"
    )


def status(pod):
    return json.loads(pod.execute("wsmp", "wsmp", "status", "--json"))


def await_visits(pod):
    def visits():
        return int(pod.execute("redis", "redis-cli", "get", "visits").strip() or 0)

    wait_for("the frontend's calls", lambda: visits() >= 2)


def test_a_program_in_one_pod_uses_redis_in_another_without_privileges(cluster):
    enforce(cluster, "restricted")

    def is_refused():
        try:
            return not cluster.admit("daemonset/gateway")
        except RuntimeError as refusal:
            return "PodSecurity" in str(refusal)

    wait_for("the policy", is_refused)
    assert cluster.get("service/redis")["spec"]["clusterIP"] == "None"
    redis, frontend = Pod(cluster, "deployment/redis"), Pod(cluster, "deployment/frontend")
    for pod in redis, frontend:
        assert [own["restartPolicy"] for own in pod.spec["initContainers"]] == ["Always"]
    redis.start()
    redis.await_probe("readinessProbe", True)
    cluster.publish("redis", redis)
    frontend.start()
    frontend.await_probe("readinessProbe", True)
    await_visits(redis)
    [session] = json.loads(redis.execute("wsmp", "wsmp", "sessions", "list", "--json"))
    assert session["identity"] == "spiffe://shop.example/frontend"

    podman("kill", f"{frontend.name}-frontend")
    assert frontend.stop("wsmp") == 0
    assert redis.stop("redis") == 0
    redis.await_probe("readinessProbe", False)
    redis.await_probe("livenessProbe", True)
    assert redis.stop("wsmp") == 0
    (cluster.folder / "names" / redis.name).write_text("")


def test_the_daemon_set_serves_redis_on_xdp(cluster):
    enforce(cluster, "privileged")
    wait_for("the policy", lambda: cluster.admit("daemonset/gateway"))
    cache, gateway = Pod(cluster, "daemonset/cache"), Pod(cluster, "daemonset/gateway")
    cache.start()
    cluster.publish("cache", cache)
    gateway.start()
    gateway.await_probe("readinessProbe", True)
    cluster.publish("gateway", gateway)

    frontend = Pod(cluster, "deployment/frontend")
    settings = frontend.volumes["config"] / "wsmp.toml"
    settings.write_text(settings.read_text().replace('to = ["redis"]', 'to = ["gateway"]'))
    frontend.start()
    await_visits(cache)
    assert status(gateway)["io"] == "xdp" and status(gateway)["xdp_redirected"] > 0
