"""A real API server, and podman in the place of a kubelet.

It must run in network and mount namespaces of its own, where it makes a bridge for the pods.
"""

import base64
import json
import os
import subprocess
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

Object = dict[str, Any]

GATEWAY = "198.18.0.254"
DOMAIN = "default.svc.cluster.local"


def run(*words: object, text: str | None = None) -> str:
    done = subprocess.run(
        [str(word) for word in words], check=False, input=text, capture_output=True, text=True
    )
    if done.returncode:
        raise RuntimeError(f"{words}: {done.stdout}{done.stderr}")
    return done.stdout


def podman(*words: object) -> str:
    return run(*os.environ["PODMAN"].split(), *words)


def wait_for(what: str, holds: Callable[[], object]) -> None:
    deadline = time.monotonic() + 90
    while True:
        try:
            if holds():
                return
            cause = ""
        except RuntimeError as error:
            cause = str(error)
        if time.monotonic() > deadline:
            raise TimeoutError(f"gave up waiting for {what}: {cause}")
        time.sleep(0.2)


class Cluster:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.daemons: list[subprocess.Popen[bytes]] = []
        self.pods = 0
        self.flags = [
            "--server=https://127.0.0.1:6443",
            "--insecure-skip-tls-verify",
            "--token=admin",
            "--kubeconfig=/dev/null",
            f"--cache-dir={folder}/cache",
        ]

    def start(self) -> None:
        run("mount", "-t", "tmpfs", "none", "/run")
        run(
            "sh",
            "-ec",
            f"ip link set lo up; ip link add pods up type bridge; ip address add {GATEWAY}/24 dev pods",
        )
        (self.folder / "resolv.conf").write_text(f"nameserver {GATEWAY}\nsearch {DOMAIN}\n")
        (self.folder / "tokens").write_text("admin,admin,1,system:masters\n")
        (self.folder / "names").mkdir()
        run("openssl", "genrsa", "-out", self.folder / "accounts.key", "2048")
        self.spawn(
            "dnsmasq --no-daemon --conf-file=/dev/null --no-resolv --no-hosts --local=/#/ "
            f"--hostsdir={self.folder}/names"
        )
        self.spawn("etcd --data-dir etcd")
        self.spawn(
            "kube-apiserver --etcd-servers http://127.0.0.1:2379 --cert-dir . --token-auth-file tokens "
            f"--bind-address 127.0.0.1 --advertise-address {GATEWAY} --service-account-issuer test "
            "--service-account-key-file accounts.key --service-account-signing-key-file accounts.key "
            "--service-cluster-ip-range 198.19.0.0/24 --disable-admission-plugins ServiceAccount"
        )
        wait_for("the API server", lambda: self.kubectl("get", "namespace", "default"))

    def spawn(self, line: str) -> None:
        words = line.split()
        with open(self.folder / f"{words[0]}.log", "wb") as log:
            self.daemons.append(subprocess.Popen(words, cwd=self.folder, stdout=log, stderr=log))

    def stop(self) -> None:
        for daemon in self.daemons:
            daemon.kill()
            daemon.wait()
        podman("rm", "--all", "--force", "--time", 0)

    def kubectl(self, *words: object, text: str | None = None) -> str:
        return run("kubectl", *self.flags, *words, text=text)

    def get(self, name: str) -> Object:
        found: Object = json.loads(self.kubectl("get", name, "--output=json"))
        return found

    def admit(self, workload: str) -> Object:
        """The pod of a Deployment or DaemonSet, as the API server admits it and fills it in."""
        template = self.get(workload)["spec"]["template"]
        pod = {"apiVersion": "v1", "kind": "Pod", **template}
        pod["metadata"]["generateName"] = workload.split("/")[1] + "-"
        admitted: Object = json.loads(
            self.kubectl("create", "--filename=-", "--output=json", text=json.dumps(pod))
        )
        return admitted

    def publish(self, service: str, pod: "Pod") -> None:
        """Has the name of `service` lead to `pod`, as a cluster does once that is ready."""
        selector = self.get(f"service/{service}")["spec"]["selector"]
        assert selector.items() <= pod.labels.items()
        (self.folder / "names" / pod.name).write_text(f"{pod.address} {service}.{DOMAIN}\n")


class Pod:
    """A pod's containers, in one network namespace. With `hostNetwork`, that stands for a host's."""

    def __init__(self, cluster: Cluster, workload: str) -> None:
        admitted = cluster.admit(workload)
        self.cluster = cluster
        self.name: str = admitted["metadata"]["name"]
        self.labels: dict[str, str] = admitted["metadata"]["labels"]
        self.spec: Object = admitted["spec"]
        self.containers: list[Object] = (
            self.spec.get("initContainers", []) + self.spec["containers"]
        )
        cluster.pods += 1
        self.address = f"198.18.0.{cluster.pods}"
        device = "eth1" if self.spec.get("hostNetwork") else "eth0"
        run(
            "sh",
            "-ec",
            f"""ip netns add {self.name}
            ip link add pod{cluster.pods} up master pods type veth peer name {device} netns {self.name}
            ip -n {self.name} address add {self.address}/24 dev {device}
            ip -n {self.name} link set {device} up; ip -n {self.name} link set lo up""",
        )
        self.volumes = {
            volume["name"]: self.lay_out(volume) for volume in self.spec.get("volumes", [])
        }

    def lay_out(self, volume: Object) -> Path:
        """Writes a volume as a kubelet does: as root's files, behind the link `..data`."""
        folder = self.cluster.folder / self.name / str(volume["name"])
        (folder / "..1").mkdir(parents=True)
        (folder / "..data").symlink_to("..1")
        files: dict[str, bytes] = {}
        if source := volume.get("secret"):
            data = self.cluster.get(f"secret/{source['secretName']}")["data"]
            files = {name: base64.b64decode(value) for name, value in data.items()}
        elif source := volume.get("configMap"):
            data = self.cluster.get(f"configmap/{source['name']}")["data"]
            files = {name: value.encode() for name, value in data.items()}
        else:
            folder.chmod(0o777)
        for name, content in files.items():
            file = folder / "..1" / name
            file.write_bytes(content)
            file.chmod((source or {})["defaultMode"])
            os.chown(file, 0, self.spec["securityContext"].get("fsGroup", 0))
            (folder / name).symlink_to(f"..data/{name}")
        return folder

    def start(self) -> None:
        for container in self.containers:
            podman(
                "run",
                "--detach",
                *self.options(container),
                container["image"],
                *container.get("command", []),
            )
            if "startupProbe" in container:
                self.await_probe("startupProbe", True)

    def options(self, container: Object) -> list[str]:
        security = self.spec["securityContext"] | container["securityContext"]
        options = [
            f"--name={self.name}-{container['name']}",
            f"--network=ns:/run/netns/{self.name}",
            f"--volume={self.cluster.folder}/resolv.conf:/etc/resolv.conf:ro",
            f"--user={security['runAsUser']}:{security['runAsGroup']}",
            f"--read-only={security['readOnlyRootFilesystem']}",
            "--read-only-tmpfs=false",
            "--pull=never",
            "--ulimit=nofile=4096:4096",
            "--ulimit=nproc=4096:4096",
            *(f"--cap-drop={name}" for name in security["capabilities"]["drop"]),
            *(f"--cap-add={name}" for name in security["capabilities"].get("add", [])),
        ]
        if not security["allowPrivilegeEscalation"]:
            options.append("--security-opt=no-new-privileges")
        if "seccompProfile" not in security:
            options.append("--security-opt=seccomp=unconfined")
        for mount in container.get("volumeMounts", []):
            mode = "ro" if mount.get("readOnly") else "rw"
            options.append(f"--volume={self.volumes[mount['name']]}:{mount['mountPath']}:{mode}")
        return options

    def await_probe(self, kind: str, passes: bool) -> None:
        """Waits until the probe of wsmp's container passes, or fails."""
        [container] = [own for own in self.containers if own["name"] == "wsmp"]
        request = container[kind]["httpGet"]
        [port] = [own for own in container["ports"] if own["name"] == request["port"]]
        url = f"http://{self.address}:{port['containerPort']}{request['path']}"
        curl = ["curl", "--noproxy", "*", "-s", "-o", "/dev/null", "-w", "%{http_code}", url]
        wait_for(f"the {kind} of {self.name}", lambda: (run(*curl) == "200") == passes)

    def execute(self, container: str, *words: object) -> str:
        return podman("exec", f"{self.name}-{container}", *words)

    def stop(self, container: str) -> int:
        """Sends a container SIGTERM, and returns its exit code."""
        podman(
            "stop", "--time", self.spec["terminationGracePeriodSeconds"], f"{self.name}-{container}"
        )
        return int(podman("wait", f"{self.name}-{container}"))
