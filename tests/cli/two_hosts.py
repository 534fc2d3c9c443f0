"""Two network namespaces of this machine, which Open MPI takes for two hosts.

One virtual cable joins them, and neither has a route to anywhere else. Each has its own name, temporary folder and
shared memory. They share all other files, as the nodes of a cluster do.
"""

import json
import os
import shlex
import shutil
import signal
import subprocess
import sys
from contextlib import ExitStack, contextmanager, suppress

ADDRESSES = {"first": "10.31.0.1", "second": "10.31.0.2"}
CABLE = "cable"
PROGRAMS = ("ip", "unshare", "mount", "hostname")
# Stands in for ssh: it takes a host and a command, and passes on none of the caller's environment.
LOGIN = """#!/bin/sh
host=$1
shift
exec env -i PATH={path} HOME={home} ip netns exec {prefix}"$host" unshare --uts --ipc --mount sh -ec '
    hostname "$0"
    mount --bind {folder}/hosts /etc/hosts
    [ ! -e /etc/resolv.conf ] || mount --bind {folder}/resolver /etc/resolv.conf
    mount -t tmpfs none /dev/shm
    export TMPDIR={folder}/"$0"
    eval "$1"' "$host" "$*"
"""


class NoNamespacesError(Exception):
    """This user cannot make network namespaces on this machine."""


class Hosts:
    def __init__(self, folder):
        self._prefix = f"visco-{os.getpid()}-"
        self._login = folder / "login"
        words = {"path": os.environ["PATH"], "home": os.environ.get("HOME", "/")}
        quoted = {name: shlex.quote(text) for name, text in words.items()}
        self._login.write_text(LOGIN.format(prefix=self._prefix, folder=folder, **quoted))
        self._login.chmod(0o755)
        names = ADDRESSES | {"localhost": "127.0.0.1"}
        (folder / "hosts").write_text("".join(f"{address} {name}\n" for name, address in names.items()))
        (folder / "resolver").write_text("nameserver 127.0.0.1\n")
        for host in ADDRESSES:
            (folder / host).mkdir()

    def namespace(self, host):
        return self._prefix + host

    def mpiexec(self, ranks, *command):
        """From the first host, start so many `ranks` on each, and wait for their end."""
        settings = {
            "OMPI_ALLOW_RUN_AS_ROOT": 1,
            "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": 1,
            "OMPI_MCA_plm_rsh_agent": self._login,  # Open MPI 4
            "PRTE_MCA_plm_ssh_agent": self._login,  # Open MPI 5
            "OMPI_MCA_pml": "ob1",
            "OMPI_MCA_btl": "self,vader,tcp",
            # Each host believes that it has the cores to itself.
            "OMPI_MCA_mpi_yield_when_idle": 1,
        }
        slots = ",".join(f"{host}:{count}" for host, count in zip(ADDRESSES, ranks, strict=True))
        line = ["env", *(f"{name}={value}" for name, value in settings.items())]
        line += [shutil.which("mpiexec"), "--host", slots, "--bind-to", "none", "-n", sum(ranks), *command]
        login = [self._login, "first", shlex.join(map(str, line))]
        return subprocess.run(login, stdin=subprocess.DEVNULL, capture_output=True, text=True, timeout=900, check=False)

    def packets(self):
        """How many have reached the second host."""
        (link,) = json.loads(ip("-n", self.namespace("second"), "-json", "-statistics", "link", "show", CABLE))
        return link["stats64"]["rx"]["packets"]


def ip(*arguments):
    return subprocess.run(["ip", *arguments], capture_output=True, text=True, check=True).stdout


def remove(namespace):
    """With what a failed test has left running there. Nothing else was ever started in it."""
    for process in ip("netns", "pids", namespace).split():
        with suppress(ProcessLookupError):
            os.kill(int(process), signal.SIGKILL)
    ip("netns", "delete", namespace)


@contextmanager
def two_hosts(folder):
    """Their own files go into `folder`."""
    if sys.platform != "linux" or os.geteuid() != 0:
        raise NoNamespacesError("network namespaces need root on Linux")
    if missing := [name for name in PROGRAMS if shutil.which(name) is None]:
        raise NoNamespacesError(f"needs {', '.join(missing)} on the PATH; ip is in the package iproute2")
    hosts = Hosts(folder)
    first, second = map(hosts.namespace, ADDRESSES)
    with ExitStack() as made:
        try:
            for namespace in (first, second):
                ip("netns", "add", namespace)
                made.callback(remove, namespace)
            ip("-n", first, "link", "add", CABLE, "type", "veth", "peer", "name", CABLE, "netns", second)
        except subprocess.CalledProcessError as error:
            raise NoNamespacesError(f"this machine refuses network namespaces: {error.stderr.strip()}") from None
        for host, address in ADDRESSES.items():
            ip("-n", hosts.namespace(host), "address", "add", f"{address}/30", "dev", CABLE)
            for link in ("lo", CABLE):
                ip("-n", hosts.namespace(host), "link", "set", link, "up")
        yield hosts
